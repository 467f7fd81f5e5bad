"""The deconvolution methods: how the sensor, the blur and the weight are learnt and used."""
