from lipjax.cli import flags, output


def command(json: flags.Json = False) -> None:
    """Say which devices runs will use, and how much memory."""
    import jax

    from lipjax.engines import devices

    names = [f"{device} ({device.device_kind})" for device in jax.local_devices()]
    batches, memory = devices.concurrent_batches(), devices.device_memory()
    if json:
        document = {"backend": jax.default_backend(), "devices": names, "cores": devices.cores()}
        output.as_json(document | {"concurrent_batches": batches, "bytes_per_batch": memory})
        return
    output.say(
        f"JAX {jax.__version__} on {jax.default_backend()}, with {devices.cores()} CPU cores."
    )
    output.say(f"Seeds are sharded over: {', '.join(names)}")
    output.say(f"Batches at a time: {batches}, each within {devices.in_units(memory)} on a device.")
