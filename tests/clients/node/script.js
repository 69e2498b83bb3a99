// What the scripts share: waiting, and talking to the test that runs them.
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";

const SCRIPT_SECONDS = 240;
const PATIENCE_SECONDS = 60;

export async function run(story) {
  setTimeout(() => {
    throw new Error(`still running after ${SCRIPT_SECONDS} s`);
  }, SCRIPT_SECONDS * 1000);
  await story(...process.argv.slice(2));
  process.stdout.write("passed\n", () => process.exit(0));
}

export async function ask(request) {
  console.log(request);
  await once(process.stdin, "data");
}

// Repeats the assertions until they hold; if they never do, throws their last failure.
export async function eventually(assertions) {
  const deadline = Date.now() + PATIENCE_SECONDS * 1000;
  for (;;) {
    try {
      return await assertions();
    } catch (failure) {
      if (Date.now() > deadline) throw failure;
    }
    await sleep(100);
  }
}
