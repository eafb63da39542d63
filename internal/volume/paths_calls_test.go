package volume

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
)

// The helpers below call a node by path, and fail the test on error.

var (
	eventually = []bypath.Demand{anyState}
	strongly   = []bypath.Demand{{Strong: true, MaxAge: bypath.Unbounded}}
)

func put(path, content string) bypath.Write {
	return bypath.Write{Verb: bypath.Put, Path: path, Data: []byte(content)}
}

func add(path, content string) bypath.Write {
	return bypath.Write{Verb: bypath.Append, Path: path, Data: []byte(content)}
}

func mkdir(path string) bypath.Write  { return bypath.Write{Verb: bypath.Mkdir, Path: path} }
func remove(path string) bypath.Write { return bypath.Write{Verb: bypath.Delete, Path: path} }

func move(from, to string) bypath.Write {
	return bypath.Write{Verb: bypath.Rename, Path: from, NewPath: to}
}

func named(id byte, w bypath.Write) bypath.Write {
	w.ID[0] = id
	return w
}

// after demands all that some replicas had.
func after(replicas []bypath.Replica) []bypath.Demand {
	demand := anyState
	for _, r := range replicas {
		demand.AtLeast = append(demand.AtLeast, r.Positions...)
	}
	return []bypath.Demand{demand}
}

func (n *node) try(w bypath.Write) error {
	_, err := n.Paths().Write(ctx, w)
	return err
}

func (n *node) writes(all ...bypath.Write) (last bypath.Written) {
	n.w.t.Helper()
	for _, w := range all {
		var err error
		last, err = n.Paths().Write(ctx, w)
		n.w.check(err)
	}
	return last
}

func (n *node) get(path, version string, demands []bypath.Demand) (string, bypath.Served, error) {
	info, content, served, err := n.Paths().Open(ctx, path, version, demands)
	if err != nil {
		return "", served, err
	}
	data := make([]byte, info.Size)
	err = content.ReadAt(ctx, data, 0)
	return string(data), served, err
}

func (n *node) wantAt(path, want string, demands ...bypath.Demand) bypath.Served {
	n.w.t.Helper()
	got, served, err := n.get(path, "", demands)
	if err != nil || got != want {
		n.w.t.Errorf("node %d reads %q, %v at %s; want %q", n.id, got, err, path, want)
	}
	return served
}

func (n *node) cursor() []byte {
	n.w.t.Helper()
	_, cursor, err := n.Paths().Watch(ctx, "/", nil)
	n.w.check(err)
	return cursor
}

// events returns all that there are after a cursor, as text.
func (n *node) events(path string, cursor []byte) (told []string, _ []byte, _ error) {
	patient, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for {
		events, next, err := n.Paths().Watch(patient, path, cursor)
		if patient.Err() != nil {
			return told, cursor, nil
		} else if err != nil {
			return told, cursor, err
		}
		for _, e := range events {
			told = append(told, fmt.Sprint(e.OldPath, [...]string{"", "+", "~", ">", "-"}[e.Change], e.Path))
		}
		cursor = next
	}
}

func (n *node) wantEvents(path string, cursor []byte, want ...string) []byte {
	n.w.t.Helper()
	got, cursor, err := n.events(path, cursor)
	if err != nil || !slices.Equal(got, want) {
		n.w.t.Errorf("node %d tells %q, %v; want %q", n.id, got, err, want)
	}
	return cursor
}

// inEachMode runs a test on a strong node, on an eventual one that accepts writes, and on
// one that waits for their commit. The other node is strong.
func inEachMode(t *testing.T, test func(w *world, n, other *node)) {
	t.Run("strong", func(t *testing.T) {
		inWorld(t, func(w *world) {
			other := w.add()
			test(w, w.add(), other)
		})
	})
	for name, commits := range map[string]bool{"accepted": false, "committed": true} {
		t.Run(name, func(t *testing.T) {
			withEdge(t, func(w *world, core, edge *node) {
				edge.cfg.SyncClose = commits
				test(w, edge, core)
			})
		})
	}
}
