"""Put the page, its downloads and its script behind one socket."""

import asyncio
import ipaddress
import signal
import socket
import threading
from importlib.resources import files
from pathlib import Path
from typing import Any

import gradio as gr
import uvicorn
from fastapi import FastAPI, Request
from fastapi.responses import FileResponse, PlainTextResponse, Response

from afa_hf.app import limits
from afa_hf.app.choices import LABELS
from afa_hf.app.controls import highlight_rule
from afa_hf.app.gate import Gate
from afa_hf.app.page import Page
from afa_hf.app.tasks import load_pipeline
from afa_hf.app.visits import Visits
from afa_hf.plots.interactive import chart_script, chart_style

SWEEP_TICKS = 600  # of a tenth of a second


def run_server(listener: socket.socket, uploads: Path) -> None:
    """Not `Blocks.launch`, which opens every route of Gradio's and chooses its own socket."""
    host, port = listener.getsockname()[:2]
    visits, is_local = Visits(uploads), ipaddress.ip_address(host).is_loopback
    load_pipeline()
    page = Page(visits, is_local)
    app = build_app(page, own_address=host if is_local else None)
    config = uvicorn.Config(app, log_level="warning", ws="none", timeout_graceful_shutdown=5)
    address = f"http://{f'[{host}]' if ':' in host else host}:{port}"

    class Server(uvicorn.Server):
        async def startup(self, sockets: Any = None) -> None:
            await super().startup(sockets)
            print(f"Open {address} in your browser. Press Ctrl+C here to stop the app.", flush=True)

        async def on_tick(self, counter: int) -> bool:
            if counter % SWEEP_TICKS == 0:
                await asyncio.to_thread(visits.sweep)
            return await super().on_tick(counter)

        async def shutdown(self, sockets: Any = None) -> None:
            app.state.gradio.stop_event.set()  # ends the streams that open pages hold
            await super().shutdown(sockets)

    # uvicorn raises a signal again once it has stopped. By default SIGTERM would then leave the visitors' files behind.
    is_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if is_main else None
    try:
        Server(config).run([listener])
    except KeyboardInterrupt:
        print("Stopped.")
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)


def build_app(page: Page, own_address: str | None) -> FastAPI:
    app = FastAPI(openapi_url=None)
    style, script = ((files(__package__) / name).read_text("utf-8") for name in ("page.css", "page.js"))
    style += chart_style() + "".join(map(highlight_rule, LABELS))
    script += chart_script()

    @app.get("/page.js")
    def page_script() -> Response:
        return Response(script, media_type="text/javascript")

    # A form, so that the key is in no address that could be shared, logged or remembered.
    @app.post("/download")
    async def download(request: Request) -> Response:
        form = await request.form()
        found = page.visits.find_result(str(form.get("key")), str(form.get("name")))
        if found is None:
            return PlainTextResponse("This result has been deleted or replaced. Go back to the app's page.", 404)
        return FileResponse(found[0], filename=found[1], headers={"Cache-Control": "no-store"})

    @app.post("/leave", status_code=204)
    async def leave(request: Request) -> None:
        page.visits.leave(str((await request.form()).get("key")))

    theme = gr.themes.Default(
        primary_hue="blue", neutral_hue="slate", font=["system-ui", "sans-serif"], font_mono=["monospace"]
    )
    gr.mount_gradio_app(
        app,
        page.blocks,
        "/",
        theme=theme.set(
            body_text_color_subdued="*neutral_500", block_title_text_color="*neutral_800", block_title_text_weight="600"
        ),
        # Gradio would rewrite the selectors of a style that is passed as `css`.
        head=f'<script src="page.js"></script><style>{style}</style>',
        max_file_size=limits.MAX_UPLOAD_BYTES,
        footer_links=[],
        run_history=False,
        show_error=False,
        ssr_mode=False,
        mcp_server=False,
        enable_monitoring=False,
        pwa=False,
    )
    app.state.gradio = app.routes[-1].app  # type: ignore[attr-defined]
    app.add_middleware(Gate, uploads=page.visits.uploads, own_address=own_address)
    return app
