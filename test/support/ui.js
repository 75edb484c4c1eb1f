// `outboxd ui` as a process, and a client that makes the requests that its page makes.
import { once } from 'node:events';
import http from 'node:http';
import { until } from './sandbox.js';

/** Resolves once it has printed its address. */
export async function startUi(machine, args = [], options) {
  const running = machine.start(['ui', ...args], options);
  const address = await until(() => {
    if (running.child.exitCode) throw new Error(`outboxd ui failed: ${running.stderr}`);
    return /^(http\S+)\n/.exec(running.stdout)?.[1];
  });
  const { origin, port, hash } = new URL(address);
  return Object.assign(running, { address, origin, port: Number(port), token: hash.slice(1) });
}

/** The caller writes the body and ends `outgoing`. A header that is undefined is left out. */
export function beginRequest({ origin }, path, { method = 'POST', headers } = {}) {
  const given = Object.entries({ origin, ...headers }).filter(([, value]) => value !== undefined);
  const outgoing = http.request(origin, { path, method, headers: Object.fromEntries(given), agent: false });
  const reply = once(outgoing, 'response').then(async ([response]) => {
    const text = Buffer.concat(await response.toArray()).toString();
    const json = response.headers['content-type'] === 'application/json' ? JSON.parse(text) : undefined;
    return { status: response.statusCode, headers: response.headers, text, json };
  });
  reply.catch(() => {});
  outgoing.on('error', () => {});
  return { outgoing, reply };
}

export function request(ui, path, { body, ...options } = {}) {
  const { outgoing, reply } = beginRequest(ui, path, options);
  outgoing.end(body && JSON.stringify(body));
  return reply;
}

/** Uses up the token. */
export async function signIn(ui) {
  const { secret } = (await request(ui, '/api/session', { body: { token: ui.token } })).json;
  const headers = { authorization: `Bearer ${secret}` };
  const beginUpload = (manifest) => {
    const begun = beginRequest(ui, '/api/upload', { headers });
    begun.outgoing.write(`${JSON.stringify(manifest)}\n`);
    return begun;
  };
  return {
    secret,
    headers,
    beginUpload,
    call: (name, body) => request(ui, `/api/${name}`, { body, headers }),
    upload(manifest, bytes) {
      const { outgoing, reply } = beginUpload(manifest);
      outgoing.end(bytes);
      return reply;
    },
  };
}
