# curl, offering HTTP/2. Takes a model's URL and three bodies; prints each reply.
send() {
  curl --silent --http2 --noproxy '*' --write-out '\n' --header 'Content-Type: application/json' "$@"
}

send --request PUT "$1" --data "$2"
send "$1/observations?wait=true" --header 'Transfer-Encoding: chunked' --data "$3"
send "$1/predict" --data "$4"
