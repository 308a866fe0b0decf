"""The manual's websocket server, with a client at a simulated desk."""

import asyncio

import websockets


def test_the_server_removes_its_echo_and_stops_for_its_user(desk):
    class Agent:
        def hear(self, clean):
            is_first = not desk.clean
            desk.clean += clean
            heard.set()
            return desk.sentence(10) if is_first else None

    async def call():
        handle_call = desk.run_example("A plain websocket server", agent=Agent())["handle_call"]
        async with websockets.serve(handle_call, "127.0.0.1", 0) as server:
            address = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            async with websockets.connect(address, proxy=None) as socket:
                await socket.send(desk.step())
                desk.buffer += await socket.recv()
                order = asyncio.create_task(socket.recv())
                for step in range(300):
                    if step == 200:
                        desk.talk(2)
                    heard.clear()
                    await socket.send(desk.step())
                    await heard.wait()
                    await asyncio.sleep(0.002)
                    if order.done():
                        return order.result()

    heard = asyncio.Event()
    assert asyncio.run(call()) == "clear"
    assert 4 < desk.now_s < 4.6
    assert desk.drop_db(1, 4) > 30
