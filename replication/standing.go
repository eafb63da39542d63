package replication

import (
	"slices"
	"time"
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

// Standing returns the worst of the attached containers'. It reads nothing of one that is idle.
func (s *Service) Standing() Standing { return s.standing(maxLag) }

func (s *Service) standing(lag time.Duration) Standing {
	worst := KeepingUp
	for _, c := range s.attached() {
		if worst = min(worst, c.standing(lag)); worst == Behind {
			break
		}
	}
	return worst
}

func (c *Container) standing(lag time.Duration) Standing {
	switch members := c.members(); {
	case len(members.Holders) == 0:
		return Behind
	case !members.holds(c.s.config.Self):
		return KeepingUp
	}
	switch done, tried, atEnd := c.held.reach(); {
	case !atEnd && !c.nearEnd(position{done.generation, tried}, lag):
		return Behind
	case done.at != tried:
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
	c.held.woken.raise() // in case nobody has told it that it is a holder
	info, events, err = c.events(p.at, eventsPerPage)
	return err == nil && info.Generation == p.generation && len(events) < eventsPerPage && !slices.ContainsFunc(events, isVersion)
}
