import base from '../../ava.config.js';

export default { ...base, files: ['test/install/*.test.js'], concurrency: 1, timeout: '10m' };
