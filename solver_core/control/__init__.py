"""The controller that corrects a schedule from meters. It needs a result alone, and loads no solver."""
