from lipjax.cli import flags, output


def command(json: flags.Json = False) -> None:
    """Say which devices runs will use, and how much memory."""
    import jax

    from lipjax import machine
    from lipjax.engines.runtime import devices

    names = [f"{device} ({device.device_kind})" for device in jax.local_devices()]
    batches = devices.concurrent_batches()
    memory = devices.device_memory() // batches
    if json:
        document = {"backend": jax.default_backend(), "devices": names, "cores": machine.cores()}
        output.as_json(document | {"concurrent_batches": batches, "bytes_per_batch": memory})
        return
    output.say(
        f"JAX {jax.__version__} on {jax.default_backend()}, with {machine.cores()} CPU cores."
    )
    output.say(f"Seeds are sharded over: {', '.join(names)}")
    output.say(f"Batches at a time: {batches}, each within {machine.in_units(memory)} on a device.")
