// Requests to the bridge's participant port, and its event stream.

/** A request that hangs this long is on a path that has died. */
const REQUEST_TIMEOUT_MS = 10_000;

/** A refusal by the bridge. The message is the problem's `detail`. */
export class BridgeError extends Error {
  name = 'BridgeError';

  /** @param {number} status @param {string} detail */
  constructor(status, detail) {
    super(detail);
    /** 401: bad or expired token. 403: not allowed. 404: gone. 503: full. */
    this.status = status;
  }
}

/** @param {unknown} error @param {number} status */
export function hasStatus(error, status) {
  return error instanceof BridgeError && error.status === status;
}

/** Whether trying again cannot help. @param {unknown} error */
export function isFinal(error) {
  return error instanceof BridgeError && error.status < 500 && ![408, 429].includes(error.status);
}

/** Resolves after `ms`, or as soon as `signal` aborts. @param {number} ms @param {AbortSignal} signal */
export function pause(ms, signal) {
  return new Promise((resolve) => {
    const done = () => {
      clearTimeout(timer);
      signal.removeEventListener('abort', done);
      resolve(undefined);
    };
    const timer = setTimeout(done, signal.aborted ? 0 : ms);
    signal.addEventListener('abort', done);
  });
}

/** @param {URL} url */
const isLoopback = (url) => /^(localhost|127\.[\d.]+|\[::1\])$/.test(url.hostname);

/** One bridge, as the holder of one token sees it. */
export class Http {
  /** Each is an origin and perhaps a path, with no slash at the end. The first is in use. */
  #bases;
  #token;

  /** @param {string} base @param {string} token */
  constructor(base, token) {
    this.#bases = [base];
    this.#token = token;
  }

  /** Other nodes of the cluster, which are tried in turn when one does not answer. @param {string[]} urls */
  learn(urls) {
    // A node that was given no public URL names its loopback, where the token must not go.
    const own = new URL(this.#bases[0]);
    const others = urls
      .map((url) => new URL(url))
      .filter((url) => url.protocol === own.protocol && isLoopback(url) === isLoopback(own));
    const bases = others.map((url) => url.origin + url.pathname.replace(/\/$/, ''));
    this.#bases = [...new Set([...this.#bases, ...bases])];
  }

  /**
   * @param {string} method
   * @param {string} path From the base on, with a slash at its start.
   * @param {RequestInit & {headers?: Record<string, string>}} [init]
   * @throws {BridgeError} If the status is not 2xx.
   */
  async request(method, path, init = {}) {
    const [base] = this.#bases;
    const response = await fetch(base + path, {
      method,
      cache: 'no-store',
      signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
      ...init,
      headers: { Authorization: `Bearer ${this.#token}`, ...init.headers },
    }).catch((error) => {
      if (error.name !== 'AbortError' && base === this.#bases[0])
        this.#bases = [...this.#bases.slice(1), base];
      throw error;
    });
    if (response.ok) return response;
    const problem = await response.json().catch(() => null);
    throw new BridgeError(response.status, problem?.detail ?? `HTTP status ${response.status}`);
  }

  /** @param {string} method @param {string} path @param {object} [body] */
  async json(method, path, body) {
    return (await this.send(method, path, body)).json();
  }

  /** As `json`, for an answer that may be empty. @param {string} method @param {string} path @param {object} [body] */
  send(method, path, body) {
    const init = body && {
      headers: { 'Content-Type': 'application/json' },
      body: JSON.stringify(body),
    };
    return this.request(method, path, init);
  }

  /**
   * Yields the data of each server-sent event. `EventSource` cannot send the token.
   * @param {string} path
   * @param {AbortSignal} signal
   * @param {string} [method]
   */
  async *events(path, signal, method = 'GET') {
    const { body } = await this.request(method, path, { signal });
    if (!body) return;
    const reader = body.pipeThrough(new TextDecoderStream()).getReader();
    let rest = '';
    let data = '';
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      const lines = (rest + chunk.value).split(/\r?\n/);
      rest = lines.pop() ?? '';
      for (const line of lines) {
        if (line.startsWith('data:')) {
          data += line.slice('data:'.length);
        } else if (line === '' && data) {
          yield JSON.parse(data);
          data = '';
        }
      }
    }
  }
}
