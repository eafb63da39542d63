package replication

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// maxLag is how far a holder may trail busy writers and still be keeping up.
const maxLag = 2 * time.Second

// Standing is how far a node is from having the blobs that it owes, by each
// container's present members, for the versions in its replicas. Lost ones are not owed.
type Standing uint8

// The standings, from the worst. Nodes tell each other these numbers.
const (
	Behind    Standing = iota // or it does not know yet
	Stalled                   // it has tried for all, and lacks some that only a node out of reach may have
	KeepingUp                 // it has all but, while writers are busy, those of the last moments
)

// Arrears is how a node falls short of what it owes one container.
type Arrears struct {
	Container ident.Container `json:"container"`
	Standing  Standing        `json:"standing"`
	// Bytes is the content of which it has yet to fetch its share, as far as it has counted.
	Bytes int64 `json:"bytes,omitempty"`
	// Lost says that no node can supply some of what it lacks.
	Lost bool `json:"lost,omitempty"`
}

// Standing returns the worst of the attached containers'.
func (s *Service) Standing() Standing { return Worst(s.Arrears()) }

// Worst returns the standing of a node that has some arrears.
func Worst(arrears []Arrears) Standing {
	worst := KeepingUp
	for _, a := range arrears {
		worst = min(worst, a.Standing)
	}
	return worst
}

// Arrears lists the attached containers that have any, in order. It reads nothing of one that is idle.
func (s *Service) Arrears() []Arrears { return s.arrears(maxLag) }

func (s *Service) arrears(lag time.Duration) (list []Arrears) {
	for _, c := range s.attached() {
		a := Arrears{Container: c.id, Standing: c.standing(lag), Bytes: c.repair.owedBytes.Load()}
		if a.Lost = errors.Is(c.repair.err(), ErrLost) && c.isHolder(); a.Lost || a.Standing != KeepingUp {
			list = append(list, a)
		}
	}
	slices.SortFunc(list, func(a, b Arrears) int { return cmp.Compare(a.Container, b.Container) })
	return list
}

func (c *Container) standing(lag time.Duration) Standing {
	switch members := c.members(); {
	case len(members.Holders) == 0, !c.s.mender.looked.Load():
		return Behind
	case !members.holds(c.s.config.Self):
		return KeepingUp
	}
	mending := c.repair.err()
	switch done, tried, atEnd := c.held.reach(); {
	case mending != nil && !outOfReach(mending), !atEnd && !c.nearEnd(position{done.generation, tried}, lag):
		return Behind
	case done.at != tried, errors.Is(mending, ErrUnreachable):
		return Stalled
	}
	return KeepingUp
}

// nearEnd reports whether the replica has no versions after a position, or only recent ones.
func (c *Container) nearEnd(p position, lag time.Duration) bool {
	info, events, err := c.events(p.at, 1)
	if err != nil || info.Generation != p.generation {
		return false
	}
	if len(events) == 0 || c.held.lastPass.age() < lag && c.s.lastWrite.age() < lag {
		return true
	}
	c.held.woken.Raise() // in case nobody has told it that it is a holder
	info, events, err = c.events(p.at, eventsPerPage)
	return err == nil && info.Generation == p.generation && len(events) < eventsPerPage && !slices.ContainsFunc(events, isVersion)
}
