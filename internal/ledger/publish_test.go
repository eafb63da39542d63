package ledger

import (
	"fmt"
	"testing"
	"time"
)

func TestTheLogIsTrimmedThoughEveryRunIsShort(t *testing.T) {
	for name, run := range map[string]func(r *replica, command string){
		"each stops right after its commit": func(r *replica, command string) {
			r.commit(Container, command)
			r.w.check(r.Finish(ctx))
			r.stop()
		},
		"each loses power right after its commit": func(r *replica, command string) {
			time.Sleep(5 * time.Second)
			r.commit(Container, command)
			r.crash()
		},
	} {
		t.Run(name, func(t *testing.T) {
			withSnapshots(t, 1, func(w *world) {
				laptops := []*replica{w.newReplica(), w.newReplica()}
				var commands []string
				for i := range 6 * w.snapshotSlots {
					r := laptops[i%2]
					r.setFaults(calm)
					r.start()
					commands = append(commands, fmt.Sprint(i))
					run(r, commands[i])
				}
				late := w.add()
				w.check(late.Barrier(ctx))
				late.want(Container, commands...)
				if slots := w.objects("log/"); slots > 3*int(w.snapshotSlots) || late.Status().Overdue {
					t.Errorf("%d slots are left at %+v", slots, late.Status())
				}
			})
		})
	}
}
