package limits

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
)

// MinMemory is the least limits.memory under which ordinary requests fit.
const MinMemory = 64 * MiB

// unknownMemory is assumed where the system does not tell.
const unknownMemory = 4 * GiB

// RequestMemory is the part of Memory from which requests reserve.
func (l Limits) RequestMemory() Bytes { return l.Memory / 2 }

// CacheMemory is the most that caches of objects and answers take. What is left after these three is
// room for garbage between two collections.
func (l Limits) CacheMemory() Bytes { return l.Memory / 16 * 3 }

// IndexMemory is the most that the indexes of idle repositories take.
func (l Limits) IndexMemory() Bytes { return l.Memory / 8 }

// defaultMemory leaves a quarter to the page cache, and to the processes of hooks.
var defaultMemory = sync.OnceValue(func() Bytes {
	return max(availableMemory("/")/4*3/MiB*MiB, MinMemory)
})

// availableMemory is the least of the machine's memory and the limits of this process's cgroups.
func availableMemory(root string) Bytes {
	least := unknownMemory
	info, _ := os.ReadFile(filepath.Join(root, "proc/meminfo"))
	if fields := strings.Fields(string(info)); len(fields) > 1 && fields[0] == "MemTotal:" {
		if total, err := strconv.ParseInt(fields[1], 10, 64); err == nil {
			least = Bytes(total) * KiB
		}
	}
	for _, file := range cgroupLimitFiles(root) {
		text, _ := os.ReadFile(file)
		if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
			least = min(least, Bytes(limit))
		}
	}
	return least
}

// cgroupLimitFiles lists where the limits of this process's cgroups and their parents may be, in versions 1 and 2.
func cgroupLimitFiles(root string) (files []string) {
	memberships, _ := os.ReadFile(filepath.Join(root, "proc/self/cgroup"))
	for line := range strings.Lines(string(memberships)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) < 3 {
			continue
		}
		mount, names := "sys/fs/cgroup", []string{"memory.max", "memory.high"}
		if fields[1] != "" {
			mount, names = "sys/fs/cgroup/memory", []string{"memory.limit_in_bytes"}
		}
		if fields[1] != "" && !strings.Contains(fields[1], "memory") {
			continue
		}
		for group := filepath.Clean("/" + fields[2]); ; group = filepath.Dir(group) {
			for _, name := range names {
				files = append(files, filepath.Join(root, mount, group, name))
			}
			if group == "/" {
				break
			}
		}
	}
	return files
}
