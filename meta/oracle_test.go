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
	torn   bool // by a failover, which may undo removals but must lose nothing
}

// lineage is the versions that have come of one file, and what was done to their names.
type lineage struct {
	moves, writes []OpID
	tangled       bool // it has hard links, or a content that another file has too
}

// fate is what users have done to a content.
type fate struct {
	*lineage
	copies  int  // how often it has been written
	unnamed bool // somewhere, it has lost a name
	drafted bool // over, perhaps when it had gone already
	ends    []ending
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
			o.wrote(op.Recipe.Size(), l, OpID{a.node, end.saw[a.node]})
		case *Link:
			l.tangled = true
		default:
			l.moves, end.mover = append(l.moves, OpID{a.node, end.saw[a.node]}), l
		}
	}
	for content, names := range before {
		if f := o.fates[content]; len(after[content]) < len(names) {
			if f.unnamed = true; after[content] == nil {
				f.ends = append(f.ends, end)
			}
		}
	}
	return nil
}

// close publishes an edge's draft, whose writer has seen nothing but its base.
func (o *oracle) close(e *edge) error {
	base, before := o.fates[e.open.Size], e.contents()
	o.wrote(o.newest+1, base.lineage, OpID{e.node, e.seq + 1})
	if err := e.issue(&Write{Ino: e.open.Ino, Base: e.open.Version, Recipe: hole(o.newest), Named: true}); err != nil {
		return err
	}
	base.drafted = true
	delete(before, e.open.Size)
	after := e.contents()
	for content := range before {
		if after[content] == nil {
			return fmt.Errorf("a draft has replaced content %d", content)
		}
	}
	e.open = Inode{}
	return nil
}

func (o *oracle) wrote(content int64, l *lineage, by OpID) {
	l.writes = append(l.writes, by)
	f := o.fates[content]
	if f == nil {
		f = &fate{lineage: l}
		o.fates[content], o.newest = f, max(o.newest, content)
	} else {
		f.tangled, l.tangled = true, true
	}
	f.copies++
}

// wanted reports whether nobody who had seen the content has replaced or deleted it.
func (f *fate) wanted() bool { return len(f.ends) == 0 && !f.drafted && (f.copies == 1 || !f.unnamed) }

// ended reports whether somebody has, who knew of every rename that could keep it, and
// of all that could stop a rename over it.
func (f *fate) ended() bool {
	return !f.tangled && slices.ContainsFunc(f.ends, func(e ending) bool {
		return e.knew(f.moves) && (e.mover == nil || !e.mover.tangled && e.knew(e.mover.moves) && e.knew(e.mover.writes))
	})
}

func (e ending) knew(ops []OpID) bool {
	return !slices.ContainsFunc(ops, func(id OpID) bool { return id.Seq > e.saw[id.Origin] })
}

func (o *oracle) judge(t Tree) error {
	present, files := t.contents(), t.files()
	for _, content := range slices.Sorted(maps.Keys(o.fates)) {
		f, names := o.fates[content], present[content]
		switch {
		case f.wanted() && names == nil:
			return fmt.Errorf("content %d is lost", content)
		case o.torn:
		case f.ended() && names != nil:
			return fmt.Errorf("content %d has come back", content)
		case f.copies == 1 && slices.ContainsFunc(names, func(name string) bool { return files[name].Ino != files[names[0]].Ino }):
			return fmt.Errorf("content %d has bred", content)
		}
	}
	return nil
}
