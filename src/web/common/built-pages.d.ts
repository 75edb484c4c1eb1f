/** The text of each file, by page and file name. scripts/build-pages.js writes the module. */
export declare const builtPages: Record<string, Record<string, string> | undefined>;
