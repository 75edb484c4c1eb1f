#!/usr/bin/env node
import { buildProgram } from './program.js';

// A reader such as `head` may leave early. Writes that matter check their own outcome.
process.stdout.on('error', () => (process.exitCode ??= 1));
process.stderr.on('error', () => undefined);

void buildProgram().parseAsync();
