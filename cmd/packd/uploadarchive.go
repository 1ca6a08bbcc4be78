package main

import "packd/internal/stdio"

func uploadArchive(args []string) int {
	return newPipeCommand("upload-archive").run(args, stdio.UploadArchive)
}
