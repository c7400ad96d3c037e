"""A Flower app that learns to read digits, without cordp (`plain`) and with it (`private`)."""
