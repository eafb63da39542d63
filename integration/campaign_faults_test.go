package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// inflict returns when every fault has come and gone.
func (c *campaign) inflict(faults schedule) {
	var group sync.WaitGroup
	for _, f := range faults {
		c.spawn(&group, func() {
			c.sleep(f.at)
			c.journal.Print("FAULT begins: ", f)
			f.kind.inflict(c, f)
			c.journal.Print("FAULT is over: ", f)
		})
	}
	c.await(&group)
}

func eachSeat(inflict func(*campaign, *seat, fault)) func(*campaign, fault) {
	return func(c *campaign, f fault) {
		var group sync.WaitGroup
		for _, number := range f.seats {
			c.spawn(&group, func() { inflict(c, c.seats[number], f) })
		}
		c.await(&group)
	}
}

func (c *campaign) kill(s *seat, f fault)    { c.takeDown(s, f, (*node).kill) }
func (c *campaign) restart(s *seat, f fault) { c.takeDown(s, f, (*node).stop) }

func (c *campaign) takeDown(s *seat, f fault, end func(*node)) {
	s.process.Lock()
	defer s.process.Unlock()
	n := s.node.Load()
	c.demand(n.alive())
	s.life.Add(1)
	c.journal.Print("FAULT: ", n.name, " goes down")
	end(n)
	c.sleep(f.hold)
	n.start()
	c.journal.Print("FAULT: ", n.name, " is up")
	s.life.Add(1)
}

func (n *node) alive() error {
	if n.daemon.hasExited() {
		return broken("%s exited by itself: %v", n.name, n.daemon.cmd.ProcessState)
	}
	return nil
}

func (c *campaign) pause(s *seat, f fault) {
	s.process.Lock()
	defer s.process.Unlock()
	n := s.node.Load()
	c.demand(n.alive())
	c.journal.Print("FAULT: ", n.name, " is paused")
	n.signal(syscall.SIGSTOP)
	defer n.signal(syscall.SIGCONT)
	c.sleep(f.hold)
}

const (
	dropOutgoing = "from %[1]s to %[2]s"
	dropIncoming = "from %[2]s to %[1]s"
)

func (c *campaign) cutBothWays(f fault) { c.drop(f, dropOutgoing, dropIncoming) }

func (c *campaign) cutOneWay(f fault) { c.drop(f, []string{dropOutgoing, dropIncoming}[f.choice%2]) }

// firewall cuts the connections that others open, and spares those of the victims.
func (c *campaign) firewall(f fault) {
	c.drop(f, dropIncoming+fmt.Sprint(" ipproto tcp dport ", peerPort))
}

// drop has the router silently drop packets between the victims and all other
// nodes or, one time in three, half of those. Clients of the API still get through.
func (c *campaign) drop(f fault, selectors ...string) {
	var add, remove []string
	for _, victim := range f.seats {
		for other, s := range c.seats {
			if slices.Contains(f.seats, other) || f.choice%3 == 0 && other%2 == f.choice/6%2 {
				continue
			}
			for _, selector := range selectors {
				rule := fmt.Sprintf(selector, c.seats[victim].node.Load().host.addr, s.node.Load().host.addr)
				rule += fmt.Sprint(" blackhole priority ", c.rules.Add(1)%30_000+1)
				add, remove = append(add, "rule add "+rule), append(remove, "rule delete "+rule)
			}
		}
	}
	ip(c.t, nil, add...)
	defer ip(c.t, nil, remove...)
	c.sleep(f.hold)
}

// fillDisk leaves a node less than its writes need or, as another program
// would, takes every byte that is free.
func (c *campaign) fillDisk(s *seat, f fault) {
	s.disk.Lock()
	defer s.disk.Unlock()
	disk := filepath.Dir(s.node.Load().data)
	resize := func(bytes int64) error { return unix.Mount("", disk, "", unix.MS_REMOUNT, fmt.Sprint("size=", bytes)) }
	c.insist("the disk has shrunk", func() error { // it cannot if the node has just grown
		var st unix.Statfs_t
		c.demand(unix.Statfs(disk, &st))
		return resize(int64(st.Blocks-st.Bfree)*st.Bsize + int64(f.choice%2)*32*mib)
	})
	c.sleep(f.hold)
	c.demand(resize(diskBytes))
}

// spot is a place in a pack, and the bytes that were there.
type spot struct {
	pack  string
	at    int64
	bytes []byte
}

// findSpots samples a node's packs between rounds, when every blob in them has all its
// copies. Content that rots before it has left its writer is not promised to survive.
func (c *campaign) findSpots(n *node) (spots []spot) {
	const count, spotBytes, packHeaderBytes = 40, 32, 16
	packs, err := filepath.Glob(filepath.Join(n.data, "packs", "*.pack"))
	c.demand(err)
	dice := c.dice("rot")
	for _, pack := range packs {
		data, _ := os.ReadFile(pack) // a collection may have removed it
		data = bytes.TrimRight(data, "\x00")
		for i := 0; i <= count/len(packs) && len(data) > packHeaderBytes+spotBytes; i++ {
			at := packHeaderBytes + dice.IntN(len(data)-packHeaderBytes-spotBytes)
			spots = append(spots, spot{pack, int64(at), slices.Clone(data[at:][:spotBytes])})
		}
	}
	return spots
}

func (c *campaign) flipBits(s *seat, f fault) {
	flipped := 0
	for _, spot := range s.spots {
		pack, err := os.OpenFile(spot.pack, os.O_RDWR, 0)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		c.demand(err)
		found := make([]byte, len(spot.bytes))
		if _, err := pack.ReadAt(found, spot.at); err == nil && bytes.Equal(found, spot.bytes) {
			_, err = pack.WriteAt([]byte{found[0] ^ 1<<(f.choice%8)}, spot.at)
			c.demand(err)
			flipped++
		}
		c.demand(pack.Close())
	}
	c.journal.Printf("FAULT: %d bits are flipped on %s", flipped, s.node.Load().name)
}
