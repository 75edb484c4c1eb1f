import base from '../../ava.config.js';
import { buildCommit } from '../../scripts/build-commit.js';

export default {
  ...base,
  files: ['test/compat/*.test.js'],
  serial: true,
  timeout: '5m',
  environmentVariables: {
    ...base.environmentVariables,
    OUTBOXD_FIRST_RELEASE: buildCommit('78554c0'),
    OUTBOXD_SECOND_RELEASE: buildCommit('9562d32'),
  },
};
