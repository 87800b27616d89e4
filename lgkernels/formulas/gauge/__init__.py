"""What is built from links: lines, forces, the field strength, smearing and the network's layers."""
