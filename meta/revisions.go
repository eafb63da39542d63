package meta

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// ParseOpID is the reverse of OpID.String.
func ParseOpID(text string) (OpID, error) {
	first, second, _ := strings.Cut(text, ".")
	origin, originErr := strconv.ParseUint(first, 10, 64)
	seq, err := strconv.ParseUint(second, 10, 64)
	if originErr != nil || err != nil || seq == 0 {
		return OpID{}, fmt.Errorf("%q is not the id of a version, which looks like 1.42: see fluidctl history", text)
	}
	return OpID{ident.Node(origin), seq}, nil
}

// Revision is a line in the history of a path: a version, or a deletion.
type Revision struct {
	Time    time.Time
	By      OpID // the version, or the op that deleted it
	Ino     Ino
	In      ident.Container
	Type    uint32
	Size    int64
	Deleted bool
	Current bool   // it is what the path has now
	Name    string // of what was deleted from a directory; empty for the path itself
}

// newestFirst goes by clocks, since a path's history spans inodes that no op has ordered.
// A version is one line however many have it: a conflict copy begins with the original's.
func newestFirst(a, b Revision) int {
	return cmp.Or(b.Time.Compare(a.Time), cmp.Compare(b.By.Origin, a.By.Origin), cmp.Compare(b.By.Seq, a.By.Seq),
		cmp.Compare(b.deleted(), a.deleted()), cmp.Compare(b.Name, a.Name))
}

// deleted returns the inode of a deletion, and zero for a version.
func (r Revision) deleted() Ino {
	if r.Deleted {
		return r.Ino
	}
	return 0
}

// Revisions returns the history of a path, newest first: up to limit lines that follow
// one, or from the start if that is nil. It has the versions of every file that has had
// the path, and the deletions from every directory. It returns ErrNotFound if there is
// no trace of the path.
func (f *Forest) Revisions(path string, after *Revision, limit int) ([]Revision, error) {
	now, err := f.current(path)
	if err != nil {
		return nil, err
	}
	p, known := revisionPage{f: f, now: now, after: after, limit: limit}, false
	err = f.holdersOf(path, func(r Tenure) error {
		known = true
		return p.addHolder(r)
	})
	if err != nil || !known {
		return nil, orRefusal(err, ErrNotFound)
	}
	dirs, err := f.incarnations(path)
	for i := 0; i < len(dirs) && err == nil; i++ {
		err = f.ended(dirs[i].Ino, "", func(r Tenure) error { return p.addDeletion(r, r.Name) })
	}
	p.trim()
	return p.lines, err
}

// revisionPage keeps the first of the lines that it is given in any order.
type revisionPage struct {
	f     *Forest
	now   Tenure
	after *Revision
	limit int
	lines []Revision
	full  bool // the last trim left as many as the limit
}

// wants reports whether a line may be on the page. Each page goes through all
// the tenures, so it matters that few cost a read of their inode.
func (p *revisionPage) wants(r Revision) bool {
	return (p.after == nil || newestFirst(r, *p.after) > 0) && (!p.full || newestFirst(r, p.lines[p.limit-1]) <= 0)
}

func (p *revisionPage) add(r Revision) {
	if p.wants(r) {
		if p.lines = append(p.lines, r); len(p.lines) > 2*p.limit {
			p.trim()
		}
	}
}

func (p *revisionPage) trim() {
	if i := slices.IndexFunc(p.lines, func(r Revision) bool { return r.Current }); i > 0 {
		p.lines[0], p.lines[i] = p.lines[i], p.lines[0] // so that it is the one of its kind that stays
	}
	slices.SortStableFunc(p.lines, newestFirst)
	p.lines = slices.CompactFunc(p.lines, func(a, b Revision) bool { return newestFirst(a, b) == 0 })
	p.lines = p.lines[:min(len(p.lines), p.limit)]
	p.full = p.limit > 0 && len(p.lines) == p.limit
}

func (p *revisionPage) addHolder(r Tenure) error {
	if err := p.addDeletion(r, ""); err != nil || r.Type != TypeRegular {
		return err
	}
	n, err := p.f.inodeOf(r)
	if err != nil {
		return err
	}
	return p.f.versionsOf(r, func(id OpID, v Version) {
		if r.Ended() && n.Links > 0 && v.Time.After(r.Until) {
			return // it has gone on under another name
		}
		p.add(Revision{
			Time: v.Time, By: id, Ino: r.Ino, In: r.in(), Type: r.Type, Size: v.Recipe.Size(),
			Current: r.Ino == p.now.Ino && id == n.Version,
		})
	})
}

func (p *revisionPage) addDeletion(r Tenure, name string) error {
	line := Revision{Time: r.Until, By: r.By, Ino: r.Ino, In: r.Dir.Container(), Type: r.Type, Deleted: true, Name: name}
	if !r.Ended() || r.Ending != Deleted || !p.wants(line) {
		return nil
	}
	n, err := p.f.inodeOf(r)
	if line.Size = n.Size; err == nil && n.Ino != 0 && !n.departed() {
		p.add(line)
	}
	return err
}
