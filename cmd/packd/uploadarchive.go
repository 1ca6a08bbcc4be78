package main

import "packd/internal/front/stdio"

func uploadArchive(args []string) int {
	return newPipeCommand("upload-archive").run(args, stdio.UploadArchive)
}
