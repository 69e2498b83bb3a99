"""A server for the balancer to stand in front of, which shows what reached it. Run it with a port."""

import asyncio
import hashlib
import json
import sys

import uvicorn

PORT = int(sys.argv[1])
MEGABYTE = bytes(1 << 20)
state = {"up": True, "waiting": 0, "megabytes_sent": 0}


async def app(scope, receive, send):
    async def start(status=200):
        await send({"type": "http.response.start", "status": status, "headers": []})

    async def body(data, more=False):
        await send({"type": "http.response.body", "body": data, "more_body": more})

    match scope["path"]:
        case "/_up":
            await start(200 if state["up"] else 404)
        case "/maintenance":
            state["up"] = False
            await start()
        case "/state":
            await start()
            await body(json.dumps(state).encode(), more=True)
        case "/refuse":
            await start(413)
        case "/wait":
            state["waiting"] += 1
            while (await receive())["type"] != "http.disconnect":
                pass
            state["waiting"] -= 1
            return
        case "/deaf":
            await asyncio.sleep(3600)
        case "/flood":
            await start()
            for _ in range(200):
                await body(MEGABYTE, more=True)
                state["megabytes_sent"] += 1
        case "/mirror":
            await start()
            while (message := await receive()).get("more_body"):
                await body(message["body"], more=True)
        case _:
            digest = hashlib.sha256()
            while True:
                message = await receive()
                digest.update(message.get("body", b""))
                if not message.get("more_body"):
                    break
            seen = {"port": PORT, "method": scope["method"], "sha256": digest.hexdigest()}
            seen["target"] = (scope["raw_path"] + b"?" + scope["query_string"]).decode()
            seen["headers"] = {name.decode(): value.decode() for name, value in scope["headers"]}
            await start()
            await body(json.dumps(seen).encode(), more=True)
    await body(b"")


uvicorn.run(app, port=PORT, lifespan="off", log_level="error", timeout_graceful_shutdown=0)
