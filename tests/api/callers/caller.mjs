// Node's fetch with its defaults. Takes a model's URL and three bodies; prints each reply.
const [model, config, observations, scores] = process.argv.slice(2);

async function send(method, url, body) {
  const headers = { "Content-Type": "application/json" };
  const response = await fetch(url, { method, headers, body, duplex: "half" });
  console.log(await response.text());
}

await send("PUT", model, config);
await send("POST", `${model}/observations?wait=true`, new Blob([observations]).stream());
await send("POST", `${model}/predict`, scores);
