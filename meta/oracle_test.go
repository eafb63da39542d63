package meta

import (
	"fmt"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// oracle knows, from what users saw and did, which contents a tree must have and
// which it must not. It knows nothing of the fork rules.
type oracle struct {
	fates  map[int64]*fate
	blanks map[Ino]*lineage // of what has had no content
	newest int64
}

// lineage is the versions that have come of one file, and what was done to their names.
type lineage struct {
	moves   []OpID
	tangled bool // it has hard links, or a content that another file has too
}

// fate is what users have done to a content.
type fate struct {
	*lineage
	writes   int
	unnamers map[ident.Node]bool
	ends     []ending
}

// ending is an op that left its view without a content.
type ending struct {
	saw   map[ident.Node]uint64
	mover *lineage // what it moved over the content
}

func (t Tree) contents() map[int64][]string {
	all := map[int64][]string{}
	for name, n := range t.files() {
		if n.IsRegular() && n.Size > 0 {
			all[n.Size] = append(all[n.Size], name)
		}
	}
	return all
}

func (o *oracle) lineageOf(t Tree, ino Ino) *lineage {
	if n, _ := t.record(ino); n.Size > 0 {
		return o.fates[n.Size].lineage
	}
	if o.blanks[ino] == nil {
		o.blanks[ino] = new(lineage)
	}
	return o.blanks[ino]
}

// subjects returns the files that a change writes, links or moves.
func (o *oracle) subjects(t Tree, change Change) []*lineage {
	at := func(dir Ino, name string) *lineage {
		e, _ := t.Lookup(dir, name)
		return o.lineageOf(t, e.Ino)
	}
	switch op := change.(type) {
	case *Write:
		return []*lineage{o.lineageOf(t, op.Ino)}
	case *Link:
		return []*lineage{o.lineageOf(t, op.Ino)}
	case *Dismiss:
		return []*lineage{o.lineageOf(t, op.At.Ino)}
	case *Rename:
		if op.Mode == Exchange {
			return []*lineage{at(op.FromDir, op.FromName), at(op.ToDir, op.ToName)}
		}
		return []*lineage{at(op.FromDir, op.FromName)}
	}
	return nil
}

// watch has a mount try a change, and notes what that does to its view.
func (o *oracle) watch(a *away, change Change, try func(Change) error) error {
	subjects, before := o.subjects(a.Tree, change), a.contents()
	if err := try(change); err != nil {
		return err
	}
	after, end := a.contents(), ending{saw: map[ident.Node]uint64{}}
	for node := range lateNode + 1 {
		end.saw[node] = must(a.Origin(node)).Seq
	}
	for _, l := range subjects {
		switch op := change.(type) {
		case *Write:
			o.wrote(op.Recipe.Size(), l)
		case *Link:
			l.tangled = true
		default:
			l.moves, end.mover = append(l.moves, OpID{a.node, end.saw[a.node]}), l
		}
	}
	for content, names := range before {
		if f := o.fates[content]; len(after[content]) < len(names) {
			if f.unnamers[a.node] = true; after[content] == nil {
				f.ends = append(f.ends, end)
			}
		}
	}
	return nil
}

func (o *oracle) wrote(content int64, l *lineage) {
	f := o.fates[content]
	if f == nil {
		f = &fate{lineage: l, unnamers: map[ident.Node]bool{}}
		o.fates[content], o.newest = f, max(o.newest, content)
	} else {
		f.tangled, l.tangled = true, true
	}
	f.writes++
}

// wanted reports whether nobody who had seen the content has replaced or deleted it. Of
// two nodes that each remove one of its two names, neither has seen it go.
func (f *fate) wanted() bool {
	return len(f.ends) == 0 && len(f.unnamers) < 2 && (f.writes == 1 || len(f.unnamers) == 0)
}

// ended reports whether somebody has, who knew of every rename that could keep it.
func (f *fate) ended() bool {
	return slices.ContainsFunc(f.ends, func(e ending) bool { return e.knew(f.lineage) && (e.mover == nil || e.knew(e.mover)) })
}

func (e ending) knew(l *lineage) bool {
	return !l.tangled && !slices.ContainsFunc(l.moves, func(id OpID) bool { return id.Seq > e.saw[id.Origin] })
}

func (o *oracle) judge(t Tree) error {
	present, files := t.contents(), t.files()
	for _, content := range slices.Sorted(maps.Keys(o.fates)) {
		f, names := o.fates[content], present[content]
		switch {
		case f.wanted() && names == nil:
			return fmt.Errorf("content %d is lost", content)
		case f.ended() && names != nil:
			return fmt.Errorf("content %d has come back", content)
		case f.writes == 1 && slices.ContainsFunc(names, func(name string) bool { return files[name].Ino != files[names[0]].Ino }):
			return fmt.Errorf("content %d has bred", content)
		}
	}
	return nil
}
