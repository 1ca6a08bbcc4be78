package ssh

import (
	"strings"

	"packd/internal/host"
)

const lfsAuthenticate = "git-lfs-authenticate"

// command is what a client asks to run.
type command struct {
	service   host.Service // empty for git-lfs-authenticate
	path      string
	operation string // of git-lfs-authenticate
}

func parseCommand(line string) (command, error) {
	words, ok := splitWords(line)
	if len(words) > 1 && words[0] == "git" {
		words = append([]string{"git-" + words[1]}, words[2:]...)
	}
	switch {
	case !ok:
		return command{}, host.Refuse(host.BadRequest, "the command has an unclosed quote")
	case len(words) >= 3 && words[0] == lfsAuthenticate:
		last := len(words) - 1 // git-lfs does not quote a path that has spaces
		return command{path: strings.Join(words[1:last], " "), operation: words[last]}, nil
	case len(words) == 2:
		if service, known := host.ParseService(words[0]); known {
			return command{service: service, path: words[1]}, nil
		}
	}
	return command{}, host.Refuse(host.Denied, "this server has no shell: it runs only %s, %s and %s on one repository, and %s",
		host.UploadPack, host.ReceivePack, host.UploadArchive, lfsAuthenticate)
}

// splitWords removes a shell's quotes and backslashes. Nothing is expanded.
func splitWords(line string) (words []string, ok bool) {
	var word []byte
	var quote byte
	begun := false
	for i := 0; i < len(line); i++ {
		switch c := line[i]; {
		case c == quote && quote != 0:
			quote = 0
		case quote == 0 && (c == '\'' || c == '"'):
			quote = c
			begun = true
		case quote == 0 && (c == ' ' || c == '\t' || c == '\n'):
			if begun {
				words = append(words, string(word))
				word = nil
				begun = false
			}
		case c == '\\' && i+1 < len(line) && (quote == 0 || quote == '"' && strings.IndexByte("\"\\$`", line[i+1]) >= 0):
			i++
			word = append(word, line[i])
			begun = true
		default:
			word = append(word, c)
			begun = true
		}
	}
	if begun {
		words = append(words, string(word))
	}
	return words, quote == 0
}
