// Bun's own pub/sub, behind the `bare` protocol: `sub CHANNEL` and `pub CHANNEL PAYLOAD`.

import type { Server, ServerWebSocket } from "bun";

const server: Server<undefined> = Bun.serve({
  hostname: "127.0.0.1",
  port: Number(Bun.argv[2]),
  fetch(request: Request): Response | undefined {
    return server.upgrade(request) ? undefined : new Response("WebSocket only", { status: 400 });
  },
  websocket: {
    message(socket: ServerWebSocket<undefined>, text: string): void {
      if (text.startsWith("pub ")) {
        const end: number = text.indexOf(" ", 4);
        server.publish(text.slice(4, end), text.slice(end + 1));
      } else {
        socket.subscribe(text.slice(4));
        socket.send("ok");
      }
    },
  },
});
