package cpaxos

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

// The whole stack, sealing and retries included, against a server for each bucket.
func TestHistoriesOverS3AreLinearizable(t *testing.T) {
	const slots, tick = 30, 2 * time.Millisecond
	var servers []*buckettest.Server
	config := bucket.Config{Secret: []byte("a secret for the test")}
	for i := range 3 {
		name := fmt.Sprint("bucket", i)
		s := buckettest.NewServer(t, name)
		s.Setenv()
		address, err := bucket.ParseAddress(s.URL(name))
		if err != nil {
			t.Fatal(err)
		}
		servers, config.Addresses = append(servers, s), append(config.Addresses, address)
	}
	open := func() *bucket.Set {
		set, err := bucket.Open(t.Context(), config)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(set.Close)
		config.Known = set.Known()
		return set
	}
	sets := []*bucket.Set{open(), open(), open(), open()}
	connect := func(actor int) *Log {
		l, err := Of(sets[actor])
		if err != nil {
			t.Error(err)
		}
		return l
	}
	setFaults := func(f buckettest.Faults) {
		for _, s := range servers {
			s.SetFaults(f)
		}
	}

	setFaults(stormy(tick))
	var outage sync.Once
	newHistory(t).play(1, slots, tick, connect, func(length int) {
		if length > slots/2 {
			outage.Do(func() { servers[0].SetFaults(buckettest.Faults{Down: true}) })
		}
	}, func() {
		setFaults(buckettest.Faults{})
		for i := range sets { // anew, so that no check from the outage is still under way
			sets[i] = open()
		}
	})
}
