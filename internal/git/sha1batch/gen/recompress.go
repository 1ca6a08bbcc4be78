package main

import (
	"fmt"
	"slices"
)

// step is one of SHA-1's 80. Each leaves its result in another register, so that none is moved.
type step int

const firstRedone step = 58 // as in package sha1batch

const vectorWords = 104 // the size of its type vector

// register names the register that holds a word of the working state: 0 for a, up to 4 for e.
func (s step) register(word int) string { return fmt.Sprint("Y", (word+wordCount-int(s))%5) }

func (s step) function() string {
	name := [...]string{"CHOOSE", "PARITY", "MAJORITY", "PARITY"}[s/20]
	return fmt.Sprintf("%s(%s, %s, %s)", name, s.register(1), s.register(2), s.register(3))
}

func (s step) expand() string { return fmt.Sprintf("EXPAND(%d)", s) }

func (s step) redo() string {
	a, b, e := s.register(0), s.register(1), s.register(4)
	return fmt.Sprintf("REDONE(%d); %s; FORWARD(%s, %s, %s, ROUND%d)", s, s.function(), a, b, e, s/20)
}

func (s step) undo() string {
	a, b, e := s.register(0), s.register(1), s.register(4)
	return fmt.Sprintf("UNDONE(%d); ROTATE(2, %s, %s); %s; BACKWARD(%s, %s, ROUND%d)", s, b, b, s.function(), a, e, s/20)
}

func upward(from, to step, line func(step) string) (lines []string) {
	for s := from; s < to; s++ {
		lines = append(lines, line(s))
	}
	return lines
}

func downward(from, to step, line func(step) string) []string {
	lines := upward(to, from, line)
	slices.Reverse(lines)
	return lines
}

func recompressMacros() []macro {
	var loads []string
	for word := 0; word < vectorWords; word += 4 {
		loads = append(loads, fmt.Sprintf("LOAD_VECTOR(%d)", word))
	}
	return []macro{
		{"LOAD_VECTORS", loads},
		{"EXPANSION", upward(16, wordCount, step.expand)},
		{"UNDO_LATE_STEPS", downward(wordCount, firstRedone, step.undo)},
		{"UNDO_EARLY_STEPS", downward(firstRedone, 0, step.undo)},
		{"REDO_LATE_STEPS", upward(firstRedone, wordCount, step.redo)},
	}
}
