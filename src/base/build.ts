/** The version and a hash of the sources, as in `1.2.3+0123abcd`. scripts/stamp-build.js fills it in. */
export const BUILD: string = 'unknown';
