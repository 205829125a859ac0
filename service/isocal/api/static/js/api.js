// Calls to the service. Paths are relative, so that they work behind a path prefix.

const KEY_ITEM = "isocal-api-key";
const TIMEOUT_MS = 60_000;

export const serviceUrl = new URL(".", location.href).href.slice(0, -1);

export const apiKey = {
  get: () => sessionStorage.getItem(KEY_ITEM),
  set: (key) => sessionStorage.setItem(KEY_ITEM, key),
  forget: () => sessionStorage.removeItem(KEY_ITEM),
};

/** `status` is 0 if no answer came. */
export class ApiError extends Error {
  constructor(status, detail, code) {
    super(detail);
    this.code = code;
    this.status = status;
  }
}

export const modelPath = (name, route = "") => `v1/models/${encodeURIComponent(name)}${route}`;

/** `key` is used in place of the tab's, and `once` is an idempotency key. */
export async function call(path, options = {}) {
  const { method = "GET", query = {}, body, signal, key = apiKey.get(), once } = options;
  const search = new URLSearchParams(Object.entries(query).filter(([, value]) => value !== null));
  const headers = body ? { "Content-Type": "application/json" } : {};
  if (key) headers.Authorization = `Bearer ${asBytes(key)}`;
  if (once) headers["Idempotency-Key"] = once;

  let response, text;
  try {
    response = await fetch(search.size ? `${path}?${search}` : path, {
      method,
      headers,
      body: body && JSON.stringify(body),
      signal: AbortSignal.any([AbortSignal.timeout(TIMEOUT_MS), ...(signal ? [signal] : [])]),
    });
    text = await response.text();
  } catch {
    throw new ApiError(0, "The service is not answering.");
  }
  if (response.ok) return text ? JSON.parse(text) : null;
  const isProblem = response.headers.get("Content-Type") === "application/problem+json";
  const problem = isProblem ? JSON.parse(text) : {};
  const detail = problem.detail ?? `The answer was HTTP ${response.status}.`;
  throw new ApiError(response.status, detail, problem.code);
}

// A header holds bytes, and the service compares a key's UTF-8.
const asBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));
