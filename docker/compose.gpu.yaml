# Add this file after compose.yaml to give the machine's NVIDIA GPUs to one Ray worker.
# The host needs NVIDIA's driver and container toolkit, and the image must have CUDA.
services:
  ray-worker:
    deploy:
      replicas: 1  # a second worker would offer Ray the same GPUs again
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]
