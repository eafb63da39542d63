package rpctest

import (
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"strconv"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/meta"
)

// Write implements bypath.Tree.
func (t *Tree) Write(_ context.Context, w bypath.Write) (bypath.Written, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if answer, ok := t.answers[w.ID]; ok {
		return answer, nil
	}
	if err := t.apply(w); err != nil {
		return bypath.Written{Replicas: t.replicas()}, err
	}
	f := t.files[w.Path]
	answer := bypath.Written{Committed: true, Version: f.version, Size: int64(len(f.data)), Replicas: t.replicas()}
	if w.ID != (bypath.RequestID{}) {
		t.answers[w.ID] = answer
	}
	close(t.changed)
	t.changed = make(chan struct{})
	return answer, nil
}

func (t *Tree) apply(w bypath.Write) error {
	f, err := t.find(w.Path)
	exists := err == nil
	switch {
	case errors.Is(err, meta.ErrNotDir):
		return err
	case w.IfVersion != "" && w.IfVersion != f.version, w.IfSize != nil && *w.IfSize != int64(len(f.data)):
		return meta.ErrMovedOn
	case !exists && (w.Verb == bypath.Rename || w.Verb == bypath.Delete):
		return err
	case w.Verb == bypath.Rename:
		return t.rename(f, w)
	case w.Verb == bypath.Delete:
		if t.hasEntries(w.Path) {
			return meta.ErrNotEmpty
		}
		delete(t.files, w.Path)
		t.events = append(t.events, bypath.Event{Change: bypath.Deleted, Path: w.Path})
		return nil
	case exists && (w.IfAbsent || w.Verb == bypath.Mkdir && !f.isDir()):
		return meta.ErrExists
	case exists && f.isDir() && w.Verb != bypath.Mkdir:
		return meta.ErrIsDir
	}
	if t.create(w.Path); w.Verb == bypath.Mkdir {
		return nil
	}
	data := w.Data
	if w.Draft != nil {
		data = *w.Draft.(*content)
	} else if w.Verb == bypath.Append {
		data = slices.Concat(f.data, data)
	}
	t.events = append(t.events, bypath.Event{Change: bypath.Rewritten, Path: w.Path})
	t.files[w.Path] = file{strconv.Itoa(len(t.events)), data}
	return nil
}

func (t *Tree) create(name string) {
	if _, ok := t.files[name]; !ok {
		t.create(path.Dir(name))
		t.files[name], t.events = file{}, append(t.events, bypath.Event{Change: bypath.Created, Path: name})
	}
}

func (t *Tree) hasEntries(dir string) bool {
	for name := range t.files {
		if path.Dir(name) == dir {
			return true
		}
	}
	return false
}

func (t *Tree) rename(f file, w bypath.Write) error {
	parent, err := t.find(path.Dir(w.NewPath))
	switch victim, taken := t.files[w.NewPath]; {
	case err != nil:
		return err
	case taken && w.IfAbsent:
		return meta.ErrExists
	case w.Path == w.NewPath:
		return nil
	case !parent.isDir(), taken && f.isDir() && !victim.isDir():
		return meta.ErrNotDir
	case taken && victim.isDir() && !f.isDir():
		return meta.ErrIsDir
	case t.hasEntries(w.NewPath):
		return meta.ErrNotEmpty
	case bypath.Within(w.NewPath, w.Path):
		return meta.ErrInvalid
	}
	for name, f := range maps.Clone(t.files) {
		if bypath.Within(name, w.Path) {
			delete(t.files, name)
			t.files[w.NewPath+name[len(w.Path):]] = f
		}
	}
	t.events = append(t.events, bypath.Event{Change: bypath.Renamed, Path: w.NewPath, OldPath: w.Path})
	return nil
}
