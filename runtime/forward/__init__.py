"""Results without a closed form: running a forward program on joint draws of a fit, and summarising what it gives."""
