package limits

import (
	"os"
	"testing"
	"testing/fstest"
)

func TestAvailableMemoryIsTheLeastOfTheMachineAndTheCgroups(t *testing.T) {
	const machine = "MemTotal:        8388608 kB\nMemFree: 1 kB\n"
	for want, files := range map[Bytes]map[string]string{
		unknownMemory: {},
		8 * GiB:       {"proc/meminfo": machine, "proc/self/cgroup": "0::/a\n", "sys/fs/cgroup/a/memory.max": "max\n"},
		GiB:           {"proc/meminfo": machine, "proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/b/memory.max": "2147483648\n", "sys/fs/cgroup/a/memory.max": "1073741824\n"},
		512 * MiB:     {"proc/meminfo": machine, "proc/self/cgroup": "5:cpu:/x\n4:memory:/docker/1\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "536870912\n"},
	} {
		tree, root := fstest.MapFS{}, t.TempDir()
		for name, text := range files {
			tree[name] = &fstest.MapFile{Data: []byte(text)}
		}
		if err := os.CopyFS(root, tree); err != nil {
			t.Fatal(err)
		}
		if got := availableMemory(root); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
