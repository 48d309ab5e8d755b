"""dlm-wm serve and dlm-wm verify."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from dlm_wm.cli import options as o
from dlm_wm.cli.detector_setup import ProxyOptions, check_for_workers, describe_detector
from dlm_wm.cli.terminal import say, say_json
from dlm_wm.detect.detector import DEFAULT_FPR
from dlm_wm.files.extras import extra
from dlm_wm.files.pages import one_line
from dlm_wm.proxy import loads_a_model
from dlm_wm.scanning.processes import cores
from dlm_wm.service.limits import Limits


def serve(
    keys: o.Keys,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 8000,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    token_file: Annotated[
        Path | None, Option(help="Holds the operator's token, which gets whole detections. Or set DLM_WM_TOKEN.")
    ] = None,
    signing_key: Annotated[
        Path | None, Option(help="Made if it is missing. signing-key.json beside the first key, unless given.")
    ] = None,
    rate: Annotated[str, Option(help="Requests from each client that has no token.")] = Limits.rate,
    max_bytes: Annotated[int, Option(help="The largest request.")] = Limits.max_bytes,
    max_characters: Annotated[int, Option(help="The most text in a request, unpacked.")] = Limits.max_characters,
    timeout: Annotated[float, Option(help="Seconds for each of sending, waiting and reading.")] = Limits.timeout,
    workers: Annotated[
        int | None,
        Option(min=2, help="Processes: one more than the cores, from 3 to 9; or 2 if --proxy loads a model."),
    ] = None,
    forwarded_allow_ips: Annotated[
        str | None, Option(help="The reverse proxies whose X-Forwarded-For names the client, with commas between.")
    ] = None,
    fpr: Annotated[float, Option(help="The false-positive rate allowed for each request.")] = DEFAULT_FPR,
    candidates: o.Candidates = None,
    tokenizer: o.Tokenizer = None,
    proxy: o.ProxyName = None,
    prompt: o.KnownPrompt = None,
    temperature: o.KnownTemperature = None,
    proxy_timeout: o.ProxyTimeout = None,
    device: o.Device = None,
    trust_remote_code: o.TrustRemoteCode = False,
) -> None:
    """Run the detector as a web service that signs its results."""
    for module in ("fastapi", "fastapi_offline", "joserfc", "limits", "python_multipart", "uvicorn"):
        extra(module, "serve")
    from dlm_wm.service import server
    from dlm_wm.service.access import AccessControl, parse_forwarders, read_token
    from dlm_wm.service.signing import Signer

    limits, token = Limits(max_bytes, max_characters, timeout, rate), read_token(token_file)
    access = AccessControl(token, rate)
    forwarders = parse_forwarders(forwarded_allow_ips)
    reading = ProxyOptions(proxy, prompt, temperature, proxy_timeout, device, trust_remote_code)
    spec = describe_detector(keys, tokenizer, candidates, {"fpr": fpr}, reading)
    check_for_workers(spec)
    with server.listen(host, port) as listener:
        signing_key = signing_key or keys[0].with_name("signing-key.json")
        signer = Signer.open(signing_key)

        def on_ready() -> None:
            say(f"Detector {spec.id} signs with the key in {signing_key}. Keep that secret, and back it up.")
            if token is None:
                say("There is no operator's token, so nobody gets identities. Set DLM_WM_TOKEN or give --token-file.")
            say(f"Listening on http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}")

        workers = workers or (2 if loads_a_model(proxy) else min(max(cores() + 1, 3), 9))
        server.run(listener, spec, access, signer, limits, workers, forwarders, on_ready)


def verify(
    result: Annotated[Path, Argument(help="A saved answer of the service, or its JWS alone; - is standard input.")],
    public_key: Annotated[Path, Option(help="A saved copy of the service's /.well-known/jwks.json.")],
    content: Annotated[Path | None, Option(help="Also check that the result is about this file or text.")] = None,
    json: o.Json = False,
) -> None:
    """Check a signed result of `serve`, offline. Exits with 0 if it is valid, 1 if it is not, and 2 on an error."""
    for module in ("joserfc", "python_multipart"):
        extra(module, "serve")
    from dlm_wm.service import verifying

    try:
        claims = verifying.verify(result, public_key)
        match = verifying.match_content(claims, content) if content else None
    except verifying.InvalidResult as invalid:
        if json:
            say_json({"valid": False, "reason": str(invalid)})
        else:
            say(one_line(f"NOT VALID. {invalid}"))
        raise Exit(1) from None
    if json:
        say_json({"valid": True, "content_match": match, "result": claims})
        return

    about = claims["content"]
    how = "".join(f", {name} {about[name]!r}" for name in ("name", "field", "encoding") if about.get(name))
    checked = {
        None: "The content was not checked. Give it with --content.",
        "exact": f"That is the content of {content}.",
        "text": f"That is the text in {content}, apart from its encoding and line ends.",
    }
    say(one_line(f"Valid: signed by detector {claims['detector']} at {claims['time']}."))
    say(one_line(claims["summary"]))
    if claims.get("identity"):
        whose = f", which belongs to {' or '.join(claims['names'])}" if claims["names"] else ""
        say(one_line(f"The strongest passage has identity {claims['identity']}{whose} (p = {claims['p_value']:.2g})."))
    say(one_line(f"It is about a {about['kind']} with SHA-256 {about['sha256']}{how}."))
    say(one_line(checked[match]))
