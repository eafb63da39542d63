package integration

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// edits has mounts change files in every way, one node at a time for each file, so
// that it knows each byte. A file passes to another node only after an fsync on a
// strong mount. One whose change has failed may have it or not, and is left alone.
type edits struct {
	tops []string

	mu     sync.Mutex
	files  []*editedFile // but for those that a step has in hand
	doubts []change
	named  int
}

type editedFile struct {
	name     string
	versions [][]byte // the last is current
	keeper   *seat    // nil if all its changes have committed
}

func (f *editedFile) content() []byte { return f.versions[len(f.versions)-1] }

// change is an errand with the files that it touches, before and after.
type change struct {
	Errand
	before, after map[string][]byte
}

func (c *campaign) newEdits() *edits { return &edits{tops: c.everywhere("edits")} }

// A node soon has a lease on its own directory, and all contend for the tops.
func (m *edits) dirs() []string {
	dirs := slices.Clone(m.tops)
	for seat := range allSeats {
		dirs = append(dirs, m.home(seat))
	}
	return dirs
}

func (m *edits) home(seat int) string { return path.Join(m.tops[seat%len(m.tops)], fmt.Sprint(seat)) }

func (m *edits) jobs() (jobs []job) {
	for seat := range allSeats {
		jobs = append(jobs, job{"editing", seat, 400 * time.Millisecond, m.step})
	}
	return jobs
}

// take returns a file that suits, if there is one, and keeps others from it.
func (m *edits) take(v *visit, suits func(*editedFile) bool) *editedFile {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, i := range v.Perm(len(m.files)) {
		if f := m.files[i]; suits(f) {
			m.files = slices.Delete(m.files, i, i+1)
			return f
		}
	}
	return nil
}

func (m *edits) putBack(f *editedFile) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.files = append(m.files, f)
}

// newName is one that no file has had. An edge renames within one container.
func (m *edits) newName(v *visit) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.named++
	dir := m.home(v.seat.number)
	if v.IntN(4) == 0 && !v.seat.edge() {
		dir = pick(v.Rand, m.tops...)
	}
	return path.Join(dir, fmt.Sprint("file", m.named))
}

func (m *edits) step(v *visit) error {
	mine := func(f *editedFile) bool { return f.keeper == v.seat }
	mayEdit := func(f *editedFile) bool { return mine(f) || f.keeper == nil && !v.seat.edge() }
	data := noiseFrom(v.Rand, 1+v.IntN(pick(v.Rand, 100, 100, 5000, 5000, 5000, 150_000, 150_000, 1_500_000)))
	f := m.take(v, pick(v.Rand, mine, mine, mine, mine, mine, mayEdit, mayEdit, func(*editedFile) bool { return true }))
	if f == nil {
		f = &editedFile{name: m.newName(v)}
		return m.apply(v, f, Errand{Verb: verbWrite, Flags: os.O_CREATE | os.O_EXCL, Data: data}, nil)
	}
	if err := f.verify(v, mayEdit(f)); err != nil || !mayEdit(f) {
		m.putBack(f)
		return err
	}
	at := int64(v.IntN(len(f.content()) + 5000))
	switch roll := v.IntN(12); {
	case roll == 0 || len(f.versions) > 20:
		return m.apply(v, f, Errand{Verb: verbRemove}, nil)
	case roll == 1:
		return m.apply(v, f, Errand{Verb: verbTruncate, At: at}, nil)
	case roll == 2:
		return m.apply(v, f, Errand{Verb: verbWrite, Flags: os.O_TRUNC, Data: data}, nil)
	case roll == 3:
		return m.apply(v, f, Errand{Verb: verbWrite, Flags: os.O_APPEND, At: int64(len(f.content())), Data: data}, nil)
	case roll == 4:
		return m.apply(v, f, Errand{Verb: verbRename, To: m.newName(v)}, nil)
	case roll == 5:
		if victim := m.take(v, mine); victim != nil {
			return m.apply(v, f, Errand{Verb: verbRename, To: victim.name}, victim)
		}
		fallthrough
	case roll < 8:
		m.putBack(f)
		return m.apply(v, &editedFile{name: m.newName(v)}, Errand{Verb: verbWrite, Flags: os.O_CREATE | os.O_EXCL, Data: data}, nil)
	default:
		return m.apply(v, f, Errand{Verb: verbWrite, At: at, Data: data}, nil)
	}
}

// verify reads a file. Unless it has to be exact, it may be absent, or have parts of any versions.
func (f *editedFile) verify(v *visit, exact bool) error {
	var expected []error
	if !exact {
		expected = append(expected, syscall.ENOENT)
	}
	read, err := v.do(Errand{Verb: verbRead, Path: f.name}, expected...)
	if err != nil || bytes.Equal(read.Data, f.content()) {
		return err
	}
	if exact {
		return broken("%s reads %s: %s", v.node.name, f.name, f.contrast(read.Data))
	}
	for i, b := range read.Data {
		if !slices.ContainsFunc(f.versions, func(version []byte) bool { return i < len(version) && version[i] == b }) {
			return broken("%s reads a byte that nobody wrote, at %d of %s: %s", v.node.name, i, f.name, f.contrast(read.Data))
		}
	}
	return nil
}

func (f *editedFile) contrast(got []byte) string {
	if i := slices.IndexFunc(f.versions, func(version []byte) bool { return bytes.Equal(version, got) }); i >= 0 {
		return fmt.Sprintf("it has version %d of %d", i+1, len(f.versions))
	}
	same := commonPrefix(got, f.content())
	return fmt.Sprintf("it has %d bytes, want %d; from %d they are %.16q", len(got), len(f.content()), same, got[same:])
}

func commonPrefix(a, b []byte) (n int) {
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}

// apply changes a file that the step has in hand. A rename may have a victim.
func (m *edits) apply(v *visit, f *editedFile, e Errand, victim *editedFile) error {
	e.Path, e.Sync = f.name, e.Verb == verbWrite && v.IntN(4) == 0
	c := change{e, map[string][]byte{}, map[string][]byte{}}
	for _, touched := range []*editedFile{f, victim} {
		if touched != nil && touched.versions != nil {
			c.before[touched.name] = touched.content()
		}
	}
	content := e.on(c.before[f.name])
	if e.Verb == verbRename {
		f.name = e.To
	}
	if e.Verb != verbRemove {
		c.after[f.name] = content
	}
	if _, err := v.do(e); err != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.doubts = append(m.doubts, c)
		return err
	}
	if victim != nil {
		f.versions = append(victim.versions, f.versions...)
	}
	if f.versions, f.keeper = append(f.versions, content), v.seat; e.Sync && !v.seat.edge() {
		f.keeper = nil
	}
	if e.Verb != verbRemove {
		m.putBack(f)
	}
	return nil
}

// on returns what the errand makes of a file's content.
func (e Errand) on(old []byte) []byte {
	if e.Flags&os.O_TRUNC != 0 {
		old = nil
	}
	size := len(old)
	if e.Verb == verbTruncate {
		size = int(e.At)
	} else if len(e.Data) > 0 {
		size = max(size, int(e.At)+len(e.Data))
	}
	content := make([]byte, size)
	copy(content, old)
	copy(content[min(size, int(e.At)):], e.Data)
	return content
}

// begun reports whether some content is that of a write which was cut short.
func (c change) begun(got []byte) bool {
	part := c.Errand
	part.Data = c.Data[:commonPrefix(c.Data, got[min(len(got), int(c.At)):])]
	return c.Verb == verbWrite && bytes.Equal(got, part.on(c.before[c.Path]))
}

func (m *edits) judge(t tree) error {
	var faults []error
	found := t.under(m.tops...)
	for _, f := range m.files {
		if got, ok := found[f.name]; !ok {
			faults = append(faults, fmt.Errorf("%s is lost", f.name))
		} else if !bytes.Equal(got, f.content()) {
			faults = append(faults, fmt.Errorf("%s is wrong: %s", f.name, f.contrast(got)))
		}
		delete(found, f.name)
	}
	for _, c := range m.doubts {
		got := map[string][]byte{}
		for name, data := range found {
			// A daemon that is stopped during a rewrite keeps that as a conflict copy.
			if name == c.Path || name == c.To {
				got[name] = data
			} else if !strings.HasPrefix(name, c.Path+".conflict-") || !c.begun(data) {
				continue
			}
			delete(found, name)
		}
		data, exists := got[c.Path]
		if !maps.EqualFunc(got, c.before, bytes.Equal) && !maps.EqualFunc(got, c.after, bytes.Equal) && (!exists || !c.begun(data)) {
			faults = append(faults, fmt.Errorf("a failed %s %s %s has left %q, neither as before nor as after", c.Verb, c.Path, c.To, slices.Sorted(maps.Keys(got))))
		}
	}
	for name, data := range found {
		faults = append(faults, fmt.Errorf("%s should not exist, and has %d bytes", name, len(data)))
	}
	return errors.Join(faults...)
}
