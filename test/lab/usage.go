package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// readAll returns the contents of the process's files in /proc that match a pattern.
func (p *Process) readAll(pattern string) (contents []string) {
	paths, err := filepath.Glob(fmt.Sprintf("/proc/%d/%s", p.PID(), pattern))
	p.Must(err)
	for _, path := range paths {
		if content, err := os.ReadFile(path); err == nil { // else it has just gone
			contents = append(contents, string(content))
		}
	}
	return contents
}

func field(content, name string) int64 {
	m := regexp.MustCompile(`(?m)^` + name + `:\s*(\d+)`).FindStringSubmatch(content)
	if m == nil {
		return 0
	}
	n, _ := strconv.ParseInt(m[1], 10, 64)
	return n
}

// CPUTime returns how long the process's threads have run.
func (p *Process) CPUTime() (total time.Duration) {
	for _, stat := range p.readAll("task/*/schedstat") {
		ns, err := strconv.ParseInt(strings.Fields(stat)[0], 10, 64)
		p.Must(err)
		total += time.Duration(ns)
	}
	return total
}

// Memory returns the bytes that the process has resident, apart from BPF maps,
// and the bytes that its BPF maps take.
func (p *Process) Memory() (process, maps int64) {
	byID := make(map[int64]int64)
	for _, info := range p.readAll("fdinfo/*") {
		if strings.Contains(info, "map_type:") {
			byID[field(info, "map_id")] = field(info, "memlock")
		}
	}
	for _, size := range byID {
		maps += size
	}
	for _, mapping := range strings.SplitAfter(strings.Join(p.readAll("smaps"), ""), "VmFlags:") {
		if !strings.Contains(mapping, "bpf-map") {
			process += field(mapping, "Rss") << 10
		}
	}
	return process, maps
}

// PeakResident returns the most bytes that the process has had resident.
func (p *Process) PeakResident() int64 {
	return field(strings.Join(p.readAll("status"), ""), "VmHWM") << 10
}
