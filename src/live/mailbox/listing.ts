// Asks a mailbox server whether a nameplate is in use. Claiming it to find out would take a stranger's place.
import { Condition } from '../../base/condition.js';
import type { OutboxdError } from '../../base/errors.js';
import { isJsonObject, type JsonObject } from '../../base/stored-json.js';
import { LISTS_NAMEPLATES, randomSide } from '../codes.js';
import type { ServerOptions } from './client.js';
import { Connection, OPENING_MS } from './connection.js';

/** False if the server lists the nameplate, or keeps its list to itself. */
export async function isUnlisted(
  address: string,
  appId: string,
  nameplate: string,
  { signal, proxy }: ServerOptions,
): Promise<boolean> {
  const condition = new Condition();
  let reply: JsonObject | undefined;
  let awaitedType = 'welcome';
  let failure: OutboxdError | undefined;
  const connection = new Connection(address, proxy, {
    onMessage(message) {
      if (message.type === awaitedType || message.type === 'error') reply ??= message;
      condition.changed();
    },
    onFailure(error) {
      failure = error;
      condition.changed();
    },
  });
  const request = async (command: JsonObject | undefined, replyType: string): Promise<JsonObject> => {
    [reply, awaitedType] = [undefined, replyType];
    if (command) connection.send(command);
    await condition.until(() => reply ?? failure, { timeoutMs: OPENING_MS, signal });
    if (reply) return reply;
    throw failure ?? connection.unavailable('does not answer');
  };
  const list = async (): Promise<unknown[]> => {
    const { nameplates } = await request({ type: 'list' }, 'nameplates');
    return Array.isArray(nameplates) ? nameplates.filter(isJsonObject).map(({ id }) => id) : [];
  };

  try {
    const { welcome, [LISTS_NAMEPLATES]: doesList } = await request(undefined, 'welcome');
    // The connection that follows reports a refusal.
    if (!isJsonObject(welcome) || welcome.error !== undefined) return false;
    connection.send({ type: 'bind', appid: appId, side: randomSide() });
    const listed = await list();
    if (listed.length > 0 || doesList === true) return !listed.includes(nameplate);
    // The stock server answers with an empty list when listing is off. A nameplate of our own tells which it is.
    const own = (await request({ type: 'allocate' }, 'allocated')).nameplate;
    if (typeof own !== 'string') return false;
    const relisted = await list();
    await request({ type: 'release', nameplate: own }, 'released');
    return own === nameplate || (relisted.includes(own) && !relisted.includes(nameplate));
  } finally {
    connection.end();
  }
}
