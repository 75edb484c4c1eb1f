import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';

/** Where one user's outboxd keeps its files. */
export interface Home {
  /** What `~` stands for. */
  userDir: string;
  /** Settings, key, peers and sign-ins. The daemon reloads when a file here changes. */
  configDir: string;
  /** The journal, locks and the default relay. */
  dataDir: string;
  logDir: string;
}

/**
 * The folders that `conf` would choose, found without the cost of loading it.
 * @param userDir another home folder; the XDG variables apply only without it
 */
export function locateHome(userDir?: string): Home {
  const root = userDir ?? homedir();
  if (process.platform === 'darwin') {
    const library = (folder: string): string => join(root, 'Library', folder, 'outboxd');
    return {
      userDir: root,
      configDir: library('Preferences'),
      dataDir: library('Application Support'),
      logDir: library('Logs'),
    };
  }
  const xdg = (variable: string, fallback: string): string => {
    const chosen = userDir === undefined ? process.env[variable] : undefined;
    return join(chosen && isAbsolute(chosen) ? chosen : join(root, fallback), 'outboxd');
  };
  return {
    userDir: root,
    configDir: xdg('XDG_CONFIG_HOME', '.config'),
    dataDir: xdg('XDG_DATA_HOME', '.local/share'),
    logDir: xdg('XDG_STATE_HOME', '.local/state'),
  };
}

export function logPath(home: Home): string {
  return join(home.logDir, 'outboxd.log');
}
