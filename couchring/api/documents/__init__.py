"""Routes that read and write documents and attachments."""
