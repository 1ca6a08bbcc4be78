package main

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
)

const (
	generatedBranch = "refs/heads/main"
	signature       = "Bench <bench@example.org>"
	firstCommitTime = 1_200_000_000
	// objectsPerCommit is about what a generated commit adds: itself, its files and their trees.
	objectsPerCommit = 8
)

// history writes a seeded project as a fast-import stream: a three-level tree of text files that
// change a few lines at a time, some much more often than others, with a topic merged now and then.
type history struct {
	out    *bufio.Writer
	random *rand.Rand
	words  []string
	files  [][]string
	marks  int
}

func writeHistory(out io.Writer, commits int) {
	h := &history{out: bufio.NewWriterSize(out, 1<<20), random: rand.New(rand.NewPCG(1, 2))}
	defer h.out.Flush()
	for range 2000 {
		word := make([]byte, 2+h.random.IntN(8))
		for i := range word {
			word[i] = byte('a' + h.random.IntN(26))
		}
		h.words = append(h.words, string(word))
	}
	h.files = make([][]string, min(4000, 10+commits/4))
	h.begin()
	for file := range h.files {
		for range 10 + h.random.IntN(100) {
			h.files[file] = append(h.files[file], h.line())
		}
		h.emit(file)
	}
	for h.marks < commits {
		fork := h.marks
		if h.random.IntN(8) > 0 {
			h.begin()
			h.editSome()
			continue
		}
		h.begin()
		topic := h.editSome()
		h.begin()
		fmt.Fprintf(h.out, "from :%d\nmerge :%d\n", fork, fork+1)
		for _, file := range topic {
			h.emit(file)
		}
		h.editSome()
	}
}

func (h *history) begin() {
	h.marks++
	message := h.line() + "\n" + h.line() + h.line()
	fmt.Fprintf(h.out, "commit %s\nmark :%d\ncommitter %s %d +0000\ndata %d\n%s\n",
		generatedBranch, h.marks, signature, firstCommitTime+600*h.marks, len(message), message)
}

// editSome keeps the number of lines in a file, so that a history's bytes grow as its objects do.
func (h *history) editSome() (edited []int) {
	for range 1 + h.random.IntN(3) {
		file := h.skewed(len(h.files))
		lines := h.files[file]
		count := 1 + h.random.IntN(2)
		at := h.random.IntN(len(lines) - count)
		for i := range count {
			lines[at+i] = h.line()
		}
		h.emit(file)
		edited = append(edited, file)
	}
	return edited
}

func (h *history) emit(file int) {
	content := strings.Join(h.files[file], "")
	fmt.Fprintf(h.out, "M 100644 inline part%d/unit%d/file%d.txt\ndata %d\n%s\n", file%16, file/16%12, file, len(content), content)
}

func (h *history) line() string {
	words := make([]string, 3+h.random.IntN(6))
	for i := range words {
		words[i] = h.words[h.skewed(len(h.words))]
	}
	return strings.Join(words, " ") + "\n"
}

// skewed picks below n, and prefers low numbers.
func (h *history) skewed(n int) int { return h.random.IntN(1 + h.random.IntN(n)) }

// writeBigFile writes one commit that holds one incompressible file.
func writeBigFile(out io.Writer, size int64) {
	fmt.Fprintf(out, "commit %s\ncommitter %s %d +0000\ndata 0\nM 100644 inline big.bin\ndata %d\n",
		generatedBranch, signature, firstCommitTime, size)
	_, _ = io.CopyN(out, rand.NewChaCha8([32]byte{}), size) // fast-import reports a short stream
}
