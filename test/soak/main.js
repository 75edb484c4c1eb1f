// npm run soak -- [--kills N] [--seed S] [--relay folder|drive|sftp|rclone|s3] [--minutes M] [--removals N] [--direct]
import { parseArgs } from 'node:util';
import { withTeardowns, worlds } from '../crash/worlds.js';
import { whyNoNamespaces } from '../support/netns.js';
import { soak } from './run.js';

const USAGE =
  'usage: npm run soak -- [--kills N] [--seed S] [--relay folder|drive|sftp|rclone|s3] [--minutes M] [--removals N] [--direct]';
const MAX_LISTED = 10;
/** Below this share of kills in mid-work, a clean result would prove little. */
const MIN_IN_FLIGHT = 0.25;

function readOptions() {
  try {
    const {
      kills,
      seed,
      direct,
      relay = direct ? ['folder'] : ['folder', 'drive'],
      minutes,
      removals,
    } = parseArgs({
      options: {
        direct: { type: 'boolean' },
        kills: { type: 'string', default: '200' },
        minutes: { type: 'string', default: '60' },
        removals: { type: 'string' },
        seed: { type: 'string', default: '1' },
        relay: { type: 'string', multiple: true },
      },
    }).values;
    if (![kills, minutes].every((text) => /^[1-9]\d*$/.test(text)))
      throw new Error('--kills and --minutes take a whole number above 0');
    if (!relay.every((name) => Object.hasOwn(worlds, name))) throw new Error('there is no such relay');
    if (!/^\d+$/.test(removals ?? '0')) throw new Error('--removals takes a whole number');
    if (direct && relay.some((name) => name !== 'folder'))
      throw new Error('--direct needs the folder relay, since its machines are in network namespaces');
    return {
      direct,
      removalCount: removals && Number(removals),
      kills: Number(kills),
      minutes: Number(minutes),
      seed,
      relays: relay,
    };
  } catch (error) {
    console.error(`${error.message}\n${USAGE}`);
    return process.exit(2);
  }
}

const { kills, minutes, seed, relays, removalCount, direct } = readOptions();
if (direct && whyNoNamespaces()) {
  console.log(`skipped: ${whyNoNamespaces()}`);
  process.exit(0);
}
const score = { passed: 0, failed: 0 };
process.env.AWS_EC2_METADATA_DISABLED = 'true';

function check(isGood, text) {
  score[isGood ? 'passed' : 'failed']++;
  console.log(`  ${isGood ? 'ok    ' : 'FAILED'} ${text}`);
}

for (const relay of relays) {
  console.log(`${relay}: ${kills} kills, seed ${seed}`);
  const startedAtMs = Date.now();
  const stopAtMs = startedAtMs + minutes * 60_000;
  const elapsed = () => `${Math.round((Date.now() - startedAtMs) / 1000)} s`;
  const onKill = (count) => count % 100 === 0 && console.error(`  ${count} kills after ${elapsed()}`);
  try {
    const { facts, findings } = await withTeardowns((t) =>
      soak(t, { relay, kills, seed, stopAtMs, onKill, removalCount, direct }),
    );
    const { drops, addressed, large, routed, removals, faults, stranded, killed, inFlight, inFlightByKind } =
      facts;
    console.log(
      `  ${drops} drops (${addressed} addressed, ${large} large), ${routed} route files, ${removals} removals, ${faults} faults, ${elapsed()}`,
    );
    if (facts.leftToExpire > 0)
      console.log(
        `  ${facts.leftToExpire} copies were moved to a new key while they were being fetched, and stay`,
      );
    if (stranded > 0) console.log(`  ${stranded} partials were stranded in the empty mount point`);
    if (killed < kills) console.log(`  the ${minutes} minutes ran out after ${killed} kills`);
    const kinds = inFlightByKind.map(([kind, count]) => `${kind} ${count}`).join(', ');
    check(
      inFlight >= killed * MIN_IN_FLIGHT,
      `${inFlight} of ${killed} kills with work in flight (${kinds})`,
    );
    if (facts.ways) {
      const { direct = 0, relay = 0 } = facts.ways;
      const text = `${direct} addressed transfers came directly and ${relay} by the relay, with ${facts.pathChanges} changes of the path`;
      check(direct > 0 && relay > 0, text);
    }
    for (const [what, names] of Object.entries(findings))
      check(names.length === 0, [`${names.length} ${what}`, ...names.slice(0, MAX_LISTED)].join('\n    '));
  } catch (error) {
    check(false, error.stack);
  }
}
console.log(`${score.passed} passed, ${score.failed} failed`);
process.exitCode = score.failed > 0 ? 1 : 0;
