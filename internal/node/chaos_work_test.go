package node

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// somePath is one of few, so that nodes clash. Mostly it is one that exists.
func (c *chaos) somePath(m *computer, wantDir bool) string {
	var dirs, found []string
	_ = m.volume.View().Walk(meta.Root, func(dir meta.Ino, e meta.Entry) error {
		name, _ := m.volume.View().Path(dir, e.Name)
		if e.IsDir() && strings.Count(name, "/") < 4 {
			dirs = append(dirs, name)
		}
		if e.IsDir() == wantDir && !e.IsGraft() {
			found = append(found, name)
		}
		return nil
	})
	if len(found) > 0 && c.rng.IntN(3) > 0 {
		return pick(c.rng, found...)
	}
	dir := pick(c.rng, append(dirs, "/")...)
	if wantDir {
		return path.Join(dir, pick(c.rng, "x", "y", "f"))
	}
	return path.Join(dir, pick(c.rng, "f", "g", "h.txt"))
}

func (c *chaos) work(m *computer) {
	file, other, dir, otherDir := c.somePath(m, false), c.somePath(m, false), c.somePath(m, true), c.somePath(m, true)
	var what string
	var err error
	switch how := (writing{fsync: c.rng.IntN(4) == 0}); c.rng.IntN(15) {
	case 0, 1:
		how.truncate = true
		what, err = "rewrites "+file, c.destroy(m, func() error { return c.record(m, file, how) }, file)
	case 2:
		tmp := fmt.Sprintf("%s/.tmp%d", path.Dir(file), len(c.steps))
		if what, err = "saves by renaming over "+file, c.record(m, tmp, how); err == nil {
			err = c.destroy(m, func() error { return m.rename(tmp, file, meta.Replace) }, file, tmp)
		}
	case 3:
		what, err = "removes "+file, c.destroy(m, func() error { return m.remove(file) }, file)
	case 4:
		what, err = "renames "+other+" over "+file, c.destroy(m, func() error { return m.rename(other, file, meta.Replace) }, file, other)
	case 5, 6:
		what, err = "makes "+dir, m.mkdir(dir)
	case 7, 8:
		to := path.Join(otherDir, pick(c.rng, ".", "x", "y"))
		what, err = "moves "+dir+" to "+to, m.rename(dir, to, meta.NoReplace)
	case 9:
		what, err = "removes all of "+dir, c.removeAll(m, dir)
	default:
		what, err = "appends to "+file, c.record(m, file, how)
	}
	c.note("%s %s: %v", m.Name, what, err)
	c.checkError(m, err)
}

var errContended = errors.New("not tried: others may get in between")

// checkError allows what POSIX would, and what the mode of the mount does.
func (c *chaos) checkError(m *computer, err error) {
	allowed := []error{errContended, replication.ErrOffline}
	if !m.config.eventual() {
		allowed = []error{errContended, volume.ErrTimeout, volume.ErrForked, replication.ErrUnreachable}
	}
	_, refused := errors.AsType[meta.Refusal](err)
	if err != nil && !refused && !slices.ContainsFunc(allowed, func(e error) bool { return errors.Is(err, e) }) {
		c.t.Errorf("%s: %v", m.Name, err)
	}
}

func (c *chaos) record(m *computer, name string, how writing) error {
	r := c.newRecord(m, pick(c.rng, 0, 0, 0, 3000, 100_000))
	ino, err := m.putAt(name, r.text, how)
	r.acknowledged, r.synced, r.at = err == nil, how.fsync, time.Now()
	if err == nil && !m.config.eventual() {
		// A strong mount is POSIX: what is written to a file that is removed meanwhile goes with it.
		after, err := m.volume.Stat(c.t.Context(), ino)
		r.excused = err == nil && after.Links == 0
	}
	c.note("%s writes record %d to %s (%+v; unlinked: %v)", m.Name, len(c.records)-1, name, how, r.excused)
	return err
}

// destroy makes a call that takes away whatever is at the first of some paths, and
// notes what that was. It can know only if nothing comes between its look and the
// call. Messages take time, so it looks until that takes none: on a strong mount,
// until the content is local and the write leases are held.
func (c *chaos) destroy(m *computer, call func() error, names ...string) error {
	for range 3 {
		synctest.Wait()
		began := time.Now()
		for _, name := range names {
			if err := m.lease(path.Dir(name)); err != nil {
				return err
			}
		}
		seen, err := m.read(names[0])
		if err != nil && !errors.Is(err, meta.ErrNotFound) {
			return err
		}
		if len(names) > 1 && !inOneContainer(names[0], names[1]) {
			return errContended // such a rename waits for commits
		}
		if time.Since(began) > 0 {
			continue
		}
		err = call()
		if _, refused := errors.AsType[meta.Refusal](err); !refused && (len(names) == 1 || path.Clean(names[0]) != path.Clean(names[1])) {
			c.note("%s has seen the records %v", m.Name, c.excuse(c.t, seen))
		}
		return err
	}
	return errContended
}

func (c *computer) lease(dir string) error {
	at, err := c.lookup(dir)
	if err == nil && !c.config.eventual() {
		_, err = c.volume.SetAttr(c.w.t.Context(), meta.SetAttr{Ino: at.Ino, Fields: meta.FieldMode, Mode: at.Mode})
	}
	return err
}

func inOneContainer(a, b string) bool {
	return strings.HasPrefix(a, "/box/") == strings.HasPrefix(b, "/box/")
}

func (c *chaos) removeAll(m *computer, dir string) error {
	top, err := m.lookup(dir)
	if err != nil || !top.IsDir() {
		return err
	}
	dirs := []string{dir}
	err = m.walk(dir, top.Ino, func(name string, _ meta.Ino, e meta.Entry) error {
		if e.IsDir() {
			dirs = append(dirs, name)
			return nil
		}
		return c.destroy(m, func() error { return m.remove(name) }, name)
	})
	for _, name := range slices.Backward(dirs) {
		if err == nil {
			err = m.rmdir(name)
		}
	}
	return err
}
