package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"packd/internal/testkit/gittest"
)

// BenchmarkStartUp is the time from starting the process to a first answer, with 10,000 repositories.
func BenchmarkStartUp(b *testing.B) {
	s, template := newInstance(b), gittest.Init(b, "--bare")
	admin := s.login("root", "--admin")
	for i := range 10_000 {
		if err := os.CopyFS(filepath.Join(s.Data, "repos", fmt.Sprintf("team%d/app%d.git", i%100, i)), os.DirFS(template.Dir)); err != nil {
			b.Fatal(err)
		}
	}
	for b.Loop() {
		s.start()
		ask(b, "GET", admin+"/team99/app9999.git/info/refs?service=git-upload-pack", "").expect(b, 200, "capabilities")
		b.StopTimer()
		s.crash()
		b.StartTimer()
	}
}
