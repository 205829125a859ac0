import java.io.ByteArrayInputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublisher;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;

/** Java's client with its defaults. Takes a model's URL and three bodies; prints each reply. */
class Caller {
    static final HttpClient CLIENT = HttpClient.newHttpClient();

    static void send(String method, String url, BodyPublisher body) throws Exception {
        var request = HttpRequest.newBuilder(URI.create(url))
                .header("Content-Type", "application/json")
                .method(method, body);
        System.out.println(CLIENT.send(request.build(), BodyHandlers.ofString()).body());
    }

    public static void main(String[] arguments) throws Exception {
        var model = arguments[0];
        var chunked = BodyPublishers.ofInputStream(
                () -> new ByteArrayInputStream(arguments[2].getBytes()));
        send("PUT", model, BodyPublishers.ofString(arguments[1]));
        send("POST", model + "/observations?wait=true", chunked);
        send("POST", model + "/predict", BodyPublishers.ofString(arguments[3]));
    }
}
