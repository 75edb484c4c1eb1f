/** Gives the first pattern that a name matches. `*` is any run of characters, `?` any one; case does not count. */
export function ignoreRules(patterns: readonly string[]): (name: string) => string | undefined {
  const rules = patterns.map((pattern) => {
    const source = pattern
      .replace(/[\\^$.+()[\]{}|/]/g, '\\$&')
      .replace(/\*+/g, '.*')
      .replaceAll('?', '.');
    return { pattern, expression: new RegExp(`^${source}$`, 'isu') };
  });
  return (name) => rules.find(({ expression }) => expression.test(name))?.pattern;
}

/** A name up to its first dot. A download shares it with the file that it becomes. */
export function stemOf(name: string): string {
  return name.replace(/(?<=.)\..*/s, '');
}

/** The name without a browser's ending for an unfinished download, if it has one. */
export function downloadTarget(name: string): string | undefined {
  return /^(.*)\.(?:part|partial|crdownload|download)$/is.exec(name)?.[1];
}

/** Whether `sibling` looks like the download for which a browser made the empty file `name`. */
export function isDownloadOf(name: string, sibling: string): boolean {
  const stem = stemOf(name);
  const target = downloadTarget(sibling);
  // Firefox puts random letters between the stem and the extension.
  return target === name || (!!target?.startsWith(`${stem}.`) && target.endsWith(name.slice(stem.length)));
}
