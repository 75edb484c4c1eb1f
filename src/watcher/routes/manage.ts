// Adding and removing a route. A command does both, whether or not a daemon runs.
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { basename } from 'node:path';
import { explain, OutboxdError } from '../../base/errors.js';
import type { Home } from '../../base/home.js';
import { withLock } from '../../base/lock.js';
import type { Directory } from '../../peers/directory.js';
import { realPath } from '../../settings/overlap.js';
import { activeLinks, linkHome } from '../../state/links.js';
import { forgetMount, rememberMount } from '../../state/mounts.js';
import type { Context } from '../../transfer/context.js';
import { FileIndex, indexPath, removeIndexesExcept, unreadFile } from './file-index.js';
import { compileFilter } from './filter.js';
import { assertNoLoop, mountRoleOf, RouteFolder } from './folder.js';
import { partsOf, readRoutes, receiversOf, type Route, writeRoutes } from './routes-file.js';
import { RouteScanner } from './scanner.js';

export type RouteRequest = Pick<Route, 'folder' | 'to' | 'after' | 'exclude' | 'newOnly'>;

export interface AddedRoute {
  route: Route;
  /** The route of that folder that it takes the place of. */
  former: Route | undefined;
  /** How many files `newOnly` has skipped. */
  skipped: number;
}

function routeOf(routes: Route[], folder: string): Route | undefined {
  return (
    routes.find((route) => route.folder === folder) ??
    routes.find((route) => realPath(route.folder) === realPath(folder))
  );
}

/** @throws `usage` or `file-system` */
export function assertRoutable(folder: string): void {
  if (basename(folder) === '')
    throw new OutboxdError('usage', `"${folder}" has no name to arrive under`, 'name a folder');
  try {
    if (fs.statSync(folder).isDirectory())
      return fs.accessSync(folder, fs.constants.R_OK | fs.constants.X_OK);
  } catch (error) {
    const { message, remedy } = explain(error, `read ${folder}`);
    throw new OutboxdError(
      'file-system',
      message,
      `${remedy}; its disk must be mounted while the route is added`,
    );
  }
  throw new OutboxdError(
    'usage',
    `${folder} is not a folder`,
    'to send one file, use: outboxd send --to NAME FILE',
  );
}

/** @throws what would stop the daemon from running the route */
export async function assertUsable(
  context: Context,
  route: Route,
  routes: Route[],
  directory: Directory,
): Promise<void> {
  for (const part of partsOf([route], undefined, activeLinks(context.home))) receiversOf(part, directory);
  await RouteFolder.open(context, route);
  assertNoLoop(context, route, routes);
}

/** One for the group and one for each guest link, as far as the route delivers to them. */
function indexPathsOf(home: Home, { id, to }: Route): string[] {
  return [...new Set(to.map(({ link }) => indexPath(link ? linkHome(home, link) : home, id)))];
}

/**
 * Gives how many files it has marked as skipped.
 * @param earlier the route's indexes so far. What they are done with is not sent to a new receiver.
 */
async function createIndex(context: Context, route: Route, path: string, earlier: string[]): Promise<number> {
  const folder = await RouteFolder.open(context, route);
  fs.rmSync(path, { force: true });
  const index = new FileIndex(path);
  let skipped = 0;
  try {
    index.setHeader({ folderId: folder.id });
    for (const other of earlier.map((each) => new FileIndex(each)))
      for (const done of other.pathsIn('done')) index.set(done, other.get(done));
    if (!route.newOnly || earlier.length > 0) return 0;
    const scanner = new RouteScanner(folder, compileFilter(route.exclude, context.settings.ignore), {
      knownIn: () => new Map(),
      onFile: (path, version) => {
        if (version === undefined) return;
        index.set(path, unreadFile('done', version));
        skipped++;
      },
    });
    await scanner.scan(true);
    // Its files would be sent once it could be read.
    const [failure] = scanner.failures.values();
    if (failure) throw failure;
    return skipped;
  } finally {
    await index.close();
  }
}

async function save(home: Home, routes: Route[], dropped: Route | undefined): Promise<void> {
  await writeRoutes(home, routes);
  if (dropped) await forgetMount(home, mountRoleOf(dropped));
  for (const linkId of [undefined, ...activeLinks(home).map(({ id }) => id)])
    removeIndexesExcept(
      linkId ? linkHome(home, linkId) : home,
      routes.filter(({ to }) => to.some(({ link }) => link === linkId)).map(({ id }) => id),
    );
}

/** For a folder that has a route, changes its options. What was sent stays known, unless `newOnly` starts afresh. */
export function addRoute(context: Context, request: RouteRequest): Promise<AddedRoute> {
  const { home } = context;
  return withLock(home, 'routes', async () => {
    const routes = readRoutes(home);
    const former = routeOf(routes, request.folder);
    const others = routes.filter((each) => each !== former);
    const kept = request.newOnly ? undefined : former;
    const route: Route = {
      id: kept?.id ?? randomBytes(8).toString('hex'),
      ...request,
      // Another spelling would arrive under another name.
      folder: former?.folder ?? request.folder,
      newOnly: kept?.newOnly ?? request.newOnly,
      addedAtMs: kept?.addedAtMs ?? Date.now(),
    };
    assertNoLoop(context, route, others);
    // The index comes first, since a route without one has lost it.
    const earlier = kept ? indexPathsOf(home, kept) : [];
    let skipped = 0;
    for (const path of indexPathsOf(home, route).filter((each) => !earlier.includes(each)))
      skipped = await createIndex(context, route, path, earlier).catch((error: unknown) => {
        fs.rmSync(path, { force: true });
        throw error;
      });
    await rememberMount(home, mountRoleOf(route), route.folder);
    await save(home, [...others, route], kept ? undefined : former);
    return { route, former, skipped };
  });
}

/** @throws `usage` if the folder has no route */
export function removeRoute(home: Home, folder: string): Promise<Route> {
  return withLock(home, 'routes', async () => {
    const routes = readRoutes(home);
    const route = routeOf(routes, folder);
    if (route === undefined) {
      const folders = routes.map((each) => each.folder).join(', ');
      throw new OutboxdError(
        'usage',
        `${folder} has no route`,
        folders ? `use one of: ${folders}` : 'there is none to remove',
      );
    }
    await save(
      home,
      routes.filter((each) => each !== route),
      route,
    );
    return route;
  });
}
