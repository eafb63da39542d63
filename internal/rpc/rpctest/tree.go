package rpctest

import (
	"context"
	"maps"
	"path"
	"slices"
	"strconv"
	"sync"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// Tree is a bypath.Tree of one container, which is always up to date. Its position
// is the number of events so far.
type Tree struct {
	mu      sync.Mutex
	files   map[string]file
	answers map[bypath.RequestID]bypath.Written
	events  []bypath.Event
	changed chan struct{}
}

type file struct {
	version string // empty for a directory
	data    content
}

func (f file) isDir() bool { return f.version == "" }

// NewTree returns an empty tree.
func NewTree() *Tree {
	return &Tree{files: map[string]file{"/": {}}, answers: map[bypath.RequestID]bypath.Written{}, changed: make(chan struct{})}
}

func (t *Tree) replicas() []bypath.Replica {
	return []bypath.Replica{{Path: "/", Positions: []bypath.Position{{Container: ident.Top, Index: uint64(len(t.events))}}, Primary: true}}
}

func (t *Tree) find(name string) (file, error) {
	if f, ok := t.files[name]; ok {
		return f, nil
	}
	parent, err := t.find(path.Dir(name))
	if err == nil && !parent.isDir() {
		return file{}, meta.ErrNotDir
	} else if err == nil {
		err = meta.ErrNotFound
	}
	return file{}, err
}

func (t *Tree) read(name string, demands []bypath.Demand) (file, bypath.Served, error) {
	served := bypath.Served{Replicas: t.replicas()}
	ahead := func(p bypath.Position) bool { return p.Container == ident.Top && p.Index > uint64(len(t.events)) }
	met := slices.IndexFunc(demands, func(d bypath.Demand) bool { return !slices.ContainsFunc(d.AtLeast, ahead) })
	if met < 0 && len(demands) > 0 {
		return file{}, served, bypath.ErrBehind
	}
	served.Met = max(met, 0)
	f, err := t.find(name)
	return f, served, err
}

func (f file) info(name string) bypath.Info {
	_, last := path.Split(name)
	if f.isDir() {
		return bypath.Info{Name: last, Mode: meta.TypeDir | 0o755}
	}
	return bypath.Info{Name: last, Mode: meta.TypeRegular | 0o644, Size: int64(len(f.data)), Version: f.version}
}

// Stat implements bypath.Tree.
func (t *Tree) Stat(_ context.Context, name string, demands []bypath.Demand) (bypath.Info, bypath.Served, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f, served, err := t.read(name, demands)
	return f.info(name), served, err
}

// Open implements bypath.Tree.
func (t *Tree) Open(_ context.Context, name, version string, demands []bypath.Demand) (bypath.Info, bypath.Content, bypath.Served, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f, served, err := t.read(name, demands)
	if err == nil && f.isDir() {
		err = meta.ErrIsDir
	} else if err == nil && version != "" && version != f.version {
		err = meta.ErrMovedOn
	}
	return f.info(name), f.data, served, err
}

// List implements bypath.Tree.
func (t *Tree) List(_ context.Context, dir string, cursor []byte, limit int, demands []bypath.Demand) (page bypath.Page, _ bypath.Served, _ error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f, served, err := t.read(dir, demands)
	if err == nil && !f.isDir() {
		err = meta.ErrNotDir
	}
	for _, name := range slices.Sorted(maps.Keys(t.files)) {
		if name == "/" || path.Dir(name) != dir || path.Base(name) <= string(cursor) {
			continue
		}
		if len(page.Entries) == limit {
			page.Next = []byte(page.Entries[limit-1].Name)
			break
		}
		page.Entries = append(page.Entries, t.files[name].info(name))
	}
	return page, served, err
}

// Watch implements bypath.Tree. It leaves all filtering to its caller.
func (t *Tree) Watch(ctx context.Context, _ string, cursor []byte) ([]bypath.Event, []byte, error) {
	for {
		t.mu.Lock()
		events, changed := t.events, t.changed
		t.mu.Unlock()
		next := []byte(strconv.Itoa(len(events)))
		switch seen, err := strconv.Atoi(string(cursor)); {
		case cursor == nil:
			return nil, next, nil
		case err != nil || seen < 0:
			return nil, nil, bypath.ErrBadCursor
		case seen < len(events):
			return events[seen:], next, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
}

// Probe implements bypath.Tree.
func (t *Tree) Probe(context.Context, string, bool) ([]bypath.Replica, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.replicas(), nil
}

// NewDraft implements bypath.Tree.
func (t *Tree) NewDraft(context.Context, string) (bypath.Draft, error) { return new(content), nil }

type content []byte

func (c content) ReadAt(_ context.Context, p []byte, offset int64) error {
	copy(p, c[offset:offset+int64(len(p))])
	return nil
}

func (c *content) Append(_ context.Context, data []byte) error {
	*c = append(*c, data...)
	return nil
}

func (c *content) Close(context.Context) error { return nil }
