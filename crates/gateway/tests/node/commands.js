// Answers the tests' commands: one JSON array a line in, and one line that starts with "= " out, or "! " for an error.
"use strict";
const readline = require("node:readline");

/** @param {Record<string, (...parameters: any[]) => unknown>} commands */
exports.serve = async function serve(commands) {
  console.log("= null");
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [command, ...parameters] = JSON.parse(line);
    try {
      console.log("=", JSON.stringify((await commands[command](...parameters)) ?? null));
    } catch (error) {
      console.log("!", JSON.stringify(error.stack));
    }
  }
  process.exit(0);
};
