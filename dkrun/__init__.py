"""Run Brownian particles, their Dean-Kawasaki equation and its noiseless limit."""

__version__ = "0.1.0"
