package client

import (
	"iter"
	"path"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/api"
)

// maxPaths is how many paths a ledger tells apart.
const maxPaths = 4096

// line is a sequence of positions of which each includes those before it. A
// failover starts a new line, as it may have lost the end of the old one: only a
// node knows how much.
type line struct{ container, origin, generation uint64 }

func lineOf(p *api.Position) line { return line{p.GetContainer(), p.GetOrigin(), p.GetGeneration()} }

// mark is a position, and when the client came to know of it.
type mark struct {
	line
	index   uint64
	learned time.Time
}

// floor is the least that a replica must have: one mark on each of some lines.
// It is never changed in place.
type floor []mark

func floorOf(replicas []*api.Replica) (f floor) {
	now := time.Now()
	for _, replica := range replicas {
		for _, p := range replica.GetPositions() {
			f = append(f, mark{lineOf(p), p.GetIndex(), now})
		}
	}
	return f
}

func (f floor) reaches(m mark) bool {
	return slices.ContainsFunc(f, func(own mark) bool { return own.line == m.line && own.index >= m.index })
}

// with returns the lowest floor that reaches both.
func (f floor) with(other floor) floor {
	if len(f) == 0 {
		return other
	}
	for _, m := range other {
		if !f.reaches(m) {
			f = append(f.without(m.line, 0), m)
		}
	}
	return f
}

// without leaves out the mark on a line, if it is at index or beyond.
func (f floor) without(l line, index uint64) floor {
	return slices.DeleteFunc(slices.Clone(f), func(m mark) bool { return m.line == l && m.index >= index })
}

func (f floor) positions() []*api.Position {
	positions := make([]*api.Position, len(f))
	for i, m := range f {
		positions[i] = &api.Position{Container: m.container, Origin: m.origin, Generation: m.generation, Index: m.index}
	}
	return positions
}

// ledger keeps a floor for each path, so that what a session did at one does not
// keep it from reading others nearby.
type ledger map[string]entry

type entry struct {
	at     floor // of the path itself, which counts for all below it
	within floor // of the path and all below it
}

func (l ledger) add(name string, f floor) {
	if len(l) >= maxPaths {
		all := l.all()
		clear(l)
		l["/"] = entry{all, all}
	}
	for dir := range upwards(name) {
		e := l[dir]
		if e.within = e.within.with(f); dir == name {
			e.at = e.at.with(f)
		}
		l[dir] = e
	}
}

func (l ledger) floor(name string) floor {
	f := l[name].within
	for dir := range upwards(name) {
		f = f.with(l[dir].at)
	}
	return f
}

func (l ledger) all() floor { return l["/"].within }

func (l ledger) forget(lost *api.Position) {
	for name, e := range l {
		l[name] = entry{e.at.without(lineOf(lost), lost.GetIndex()), e.within.without(lineOf(lost), lost.GetIndex())}
	}
}

// upwards yields a path, and then each directory above it.
func upwards(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for yield(name) && name != "/" {
			name = path.Dir(name)
		}
	}
}
