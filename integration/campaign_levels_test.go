package integration

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/fluidfs/fluidfs/internal/control"
)

const goroutines, descriptors, heapBytes = "go_goroutines", "process_open_fds", "go_memstats_heap_alloc_bytes"

// levels are what a daemon uses at rest, by the names of its metrics.
type levels map[string]float64

// leeway is how far a node may stand above the highest that any had before the first
// fault. It may have become a holder or a leader since, and its caches have filled.
var leeway = levels{goroutines: 120, descriptors: 15, heapBytes: 64 * mib}

func (c *campaign) checkLevels() {
	var mu sync.Mutex
	highest := levels{}
	c.onAll(func(n *node) {
		c.insist(n.name+" is back to its levels", func() error {
			now, err := n.levels()
			if err = errors.Join(err, now.exceeding(c.usual)); err == nil {
				c.journal.Printf("%s has the levels %v", n.name, now)
				mu.Lock()
				defer mu.Unlock()
				for name, level := range now {
					highest[name] = max(highest[name], level)
				}
			}
			return err
		})
	})
	c.t.Logf("a node has at most %.0f goroutines, %.0f descriptors and %.0f MiB of heap", highest[goroutines], highest[descriptors], highest[heapBytes]/mib)
	if c.usual == nil {
		c.usual = highest
	}
}

func (l levels) exceeding(usual levels) error {
	var faults []error
	for name, level := range usual {
		if l[name] > level+leeway[name] {
			faults = append(faults, fmt.Errorf("%s is %.0f, and was at most %.0f", name, l[name], level))
		}
	}
	return errors.Join(faults...)
}

func (n *node) levels() (levels, error) {
	for range 2 { // collections, so that neither garbage nor pooled buffers count
		if _, err := n.profile("heap?gc=1"); err != nil {
			return nil, err
		}
	}
	metrics, err := n.fetch("/metrics", "")
	if err != nil {
		return nil, err
	}
	found := maps.Clone(leeway)
	for name := range found {
		var level float64
		_, rest, _ := strings.Cut(string(metrics), "\n"+name+" ")
		if _, err := fmt.Sscan(rest, &level); err != nil {
			return nil, broken("the metric %s: %w", name, err)
		}
		found[name] = level
	}
	return found, errors.Join(n.discountLinks(found), n.discountFiles(found))
}

// discountLinks takes off what the connections to other nodes cost. They grow in
// number with the round trip, so with the machine's load, but only up to a limit.
func (n *node) discountLinks(l levels) error {
	const established, perPeer = "01", 2 * (1 + 8)
	table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp", n.daemon.cmd.Process.Pid))
	port, links := fmt.Sprintf(":%04X", peerPort), 0
	for line := range strings.Lines(string(table)) {
		fields := strings.Fields(line)
		if accepted := strings.HasSuffix(fields[1], port); fields[3] == established && (accepted || strings.HasSuffix(fields[2], port)) {
			links++
			l[descriptors]--
			l[goroutines] -= map[bool]float64{true: 3, false: 6}[accepted]
		}
	}
	if links > perPeer*(allSeats-1) {
		return fmt.Errorf("it has %d connections to other nodes", links)
	}
	return err
}

// discountFiles takes off the packs and tables that stay open because they were
// used of late. Those too have a limit, and none may stay once it has been removed.
func (n *node) discountFiles(l levels) error {
	const maxOpen = 100
	open := 0
	descriptorPaths, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", n.daemon.cmd.Process.Pid))
	for _, descriptor := range descriptorPaths {
		switch name, _ := os.Readlink(descriptor); { // it may have been closed
		case strings.HasSuffix(name, " (deleted)"):
			return fmt.Errorf("it keeps %s open", name)
		case strings.HasSuffix(name, ".pack"), strings.HasSuffix(name, ".ldb"):
			open++
		}
	}
	if l[descriptors] -= float64(open); open > maxOpen {
		return fmt.Errorf("it has %d packs and tables open", open)
	}
	return err
}

func (n *node) profile(name string) ([]byte, error) {
	var link control.WebLink
	stdout, _, err := n.tryCtl("web", "--json")
	if err := errors.Join(err, json.Unmarshal([]byte(stdout), &link)); err != nil {
		return nil, err
	}
	return n.fetch("/debug/pprof/"+name, link.Key)
}

// fetch asks the console of a node that has a host of its own.
func (n *node) fetch(route, key string) ([]byte, error) {
	request, err := http.NewRequest(http.MethodGet, "http://"+webAddr+route, nil)
	if err != nil {
		return nil, err
	}
	if key != "" {
		request.Header.Set("Authorization", "Bearer "+key)
	}
	browser := http.Client{Timeout: patience, Transport: &http.Transport{DialContext: n.host.dial, DisableKeepAlives: true}}
	response, err := browser.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answers %s with %s", n.name, route, response.Status)
	}
	return io.ReadAll(response.Body)
}
