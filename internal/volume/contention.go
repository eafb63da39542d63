package volume

import (
	"maps"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

const (
	// A directory is left unleased once so many recalls have followed each other
	// there, until it has been calm for a while.
	contendedRecalls = 3
	calmAfter        = 3 * time.Second

	// A node that has had to recall so many of a directory's children in a row
	// claims the directory, rather than the rest one by one.
	widenRecalls = 3

	// A container is crowded once eventual ops have swept leases away so often, until
	// there has been a calm in them. One backlog takes two sweeps at most.
	crowdedSweeps = 3
	// Meanwhile a directory that they have changed is left unleased for this long.
	avoidFor = time.Minute

	maxStreaks = 4096
)

// contention is a node's own opinion of where leases pay. Every node sees every
// recall in the log, so they tend to agree; nothing is lost if they do not.
type contention struct {
	mu       sync.Mutex
	recalls  streaks // by anybody, at a directory
	children streaks // by this node, just under a directory
	sweeps   streak  // every eventual op keeps it going
	eventual streaks // changes by such ops, at a directory
}

// streaks counts events that follow each other without a calm.
type streaks map[meta.Ino]streak

type streak struct {
	count int
	last  time.Duration
	from  meta.Ino
}

func (s streaks) get(dir meta.Ino, now time.Duration) streak {
	if st := s[dir]; now-st.last < calmAfter {
		return st
	}
	return streak{}
}

func (s *streaks) add(dir, from meta.Ino, now time.Duration) int {
	if len(*s) >= maxStreaks {
		maps.DeleteFunc(*s, func(_ meta.Ino, st streak) bool { return now-st.last >= calmAfter })
	}
	if *s == nil || len(*s) >= maxStreaks {
		*s = streaks{}
	}
	count := s.get(dir, now).count + 1
	(*s)[dir] = streak{count, now, from}
	return count
}

// observe learns from a command. Another node's unleased changes show that a
// directory is still in demand.
func (c *contention) observe(e meta.Effects, foreign bool, now time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, dir := range e.Contested {
		c.recalls.add(dir, 0, now)
	}
	for _, dir := range e.Unleased {
		if foreign && c.recalls.get(dir, now).count >= contendedRecalls {
			c.recalls.add(dir, 0, now)
		}
	}
	if e.Eventual {
		c.observeEventual(e, now)
	}
}

func (c *contention) observeEventual(e meta.Effects, now time.Duration) {
	if now-c.sweeps.last >= calmAfter {
		c.sweeps, c.eventual = streak{}, nil
	}
	if c.sweeps.last = now; e.Swept {
		c.sweeps.count++
	}
	if c.sweeps.count > 0 {
		for _, dir := range e.Unleased {
			c.eventual.add(dir, 0, now)
		}
	}
}

// crowded reports whether leases are to be narrow. A wide one would be in the way of the
// next eventual op, and of all that come after it, for as long as a recall takes.
func (c *contention) crowded(now time.Duration) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.isCrowded(now)
}

func (c *contention) isCrowded(now time.Duration) bool {
	return c.sweeps.count >= crowdedSweeps && now-c.sweeps.last < calmAfter
}

func (c *contention) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recalls, c.children, c.sweeps, c.eventual = nil, nil, streak{}, nil
}

func (c *contention) high(dir meta.Ino, now time.Duration) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	change, changed := c.eventual[dir]
	return c.recalls.get(dir, now).count >= contendedRecalls || c.isCrowded(now) && changed && now-change.last < avoidFor
}

// widens notes that this node is recalling a directory, and reports whether it
// should claim the parent as well.
func (c *contention) widens(path meta.Ancestry, now time.Duration) bool {
	if len(path) < 2 {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	dir, parent := path[0], path[1]
	return c.children.get(parent, now).from != dir && c.children.add(parent, dir, now) >= widenRecalls &&
		c.recalls.get(parent, now).count < contendedRecalls
}
