package volume

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/meta"
)

// salvage is what some ops would have made, as far as they themselves tell. The
// container that they were for is gone, and its state may be too.
type salvage struct {
	finds  map[meta.Ino]*find
	names  map[spot]meta.Ino
	placed map[meta.Ino]spot // the last name that an op gave each inode
	extras []*find           // content that no name leads to
}

type spot struct {
	dir  meta.Ino
	name string
}

// find is an inode that an op made or wrote to.
type find struct {
	ino     meta.Ino
	create  meta.Create // for its type, owner and target
	recipe  chunk.Recipe
	version meta.OpID
	mtime   time.Time
}

func newSalvage() *salvage {
	return &salvage{finds: map[meta.Ino]*find{}, names: map[spot]meta.Ino{}, placed: map[meta.Ino]spot{}}
}

func (s *salvage) name(at spot, ino meta.Ino) {
	if s.placed[ino] = at; at.name != "" {
		s.names[at] = ino
	}
}

func (s *salvage) isPlaced(ino meta.Ino) bool {
	_, placed := s.placed[ino]
	return placed
}

// add takes the next op. Of an inode that it did not make, owner says what is known.
func (s *salvage) add(id meta.OpID, op meta.Op, owner meta.Create) {
	switch change := op.Change.(type) {
	case *meta.Create:
		s.finds[change.Ino] = &find{ino: change.Ino, create: *change, mtime: op.Time}
		s.name(spot{change.Dir, change.Name}, change.Ino)
	case *meta.Link:
		if at := (spot{change.Dir, change.Name}); s.isPlaced(change.Ino) {
			s.name(at, change.Ino)
		} else {
			s.names[at] = change.Ino // it keeps its old name too, whatever becomes of this one
		}
	case *meta.Remove:
		delete(s.names, spot{change.Dir, change.Name})
	case *meta.Rename:
		from, to := spot{change.FromDir, change.FromName}, spot{change.ToDir, change.ToName}
		other := s.names[to]
		delete(s.names, from)
		if s.name(to, change.Subject()); change.Mode == meta.Exchange && other != 0 {
			s.name(from, other)
		}
	case *meta.SetAttr:
		if f := s.finds[change.Ino]; f != nil && change.Fields&meta.FieldMode != 0 {
			f.create.Mode = f.create.Mode&meta.TypeMask | change.Mode&^meta.TypeMask
		}
	case *meta.Fork:
		owner.Mode = meta.TypeRegular | 0o600
		s.extras = append(s.extras, &find{ino: change.Of, create: owner, recipe: change.Recipe, mtime: op.Time})
	case *meta.Write:
		f := s.finds[change.Ino]
		if f == nil {
			owner.Mode = meta.TypeRegular | change.Mode&^meta.TypeMask
			f = &find{ino: change.Ino, create: owner}
			s.finds[f.ino] = f
		} else if f.version != (meta.OpID{}) && f.version != change.Base {
			s.extras = append(s.extras, new(*f)) // it may have gone to a conflict copy
		}
		f.recipe, f.version, f.mtime = change.Recipe, id, change.Mtime
	}
}

// placing is a find, and the name that it is to have.
type placing struct {
	spot
	*find
}

// placings returns what is to be kept, in an order that depends on the ops alone.
func (s *salvage) placings(lastPlace func(meta.Ino) spot) (all []placing) {
	for at, ino := range s.names {
		if f := s.finds[ino]; f != nil {
			all = append(all, placing{at, f})
		}
	}
	for _, ino := range slices.Sorted(maps.Keys(s.finds)) {
		if !s.isPlaced(ino) {
			all = append(all, placing{lastPlace(ino), s.finds[ino]})
		}
	}
	slices.SortFunc(all, func(a, b placing) int {
		return cmp.Or(cmp.Compare(a.ino, b.ino), cmp.Compare(a.dir, b.dir), cmp.Compare(a.name, b.name))
	})
	for _, f := range s.extras {
		all = append(all, placing{s.placeOf(f.ino, lastPlace), f})
	}
	return all
}

func (s *salvage) placeOf(ino meta.Ino, lastPlace func(meta.Ino) spot) spot {
	if at := s.placed[ino]; at.name != "" {
		return at
	}
	return lastPlace(ino)
}

// unknownPlace stands for that of an inode whose name is lost.
func unknownPlace(ino meta.Ino) spot {
	return spot{meta.TopOf(ino.Container()), fmt.Sprint("inode-", uint64(ino))}
}
