package node

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/client"
	"github.com/fluidfs/fluidfs/internal/control"
)

func TestTheAPIGoesOnAcrossARenewal(t *testing.T) {
	const day = 24 * time.Hour
	simulate(t, func(w *world) {
		ctx, ash, laptop := w.t.Context(), w.core("ash"), w.edge("laptop")
		addrs, stop := w.serve(laptop)
		token, err := ash.CreateToken(ctx, control.TokenRequest{Prefix: "/", Rights: []string{"write"}, TTL: 1000 * day, Addresses: addrs})
		w.must(err)
		dial := (&port{net: w.net, site: laptop.Site}).dial
		connect := func() *client.Client {
			c, err := client.New(client.Config{Token: token.Text, Dial: dial, Patience: time.Second})
			w.must(err)
			return c
		}
		works := func(c *client.Client) error {
			_, err := c.Put(ctx, "/f", nil)
			return err
		}
		shown := func() time.Time {
			raw, err := dial(ctx, addrs[0])
			w.must(err)
			defer raw.Close()
			conn := tls.Client(raw, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}}) // only to read the date
			w.must(conn.HandshakeContext(ctx))
			return conn.ConnectionState().PeerCertificates[0].NotAfter
		}
		restartAfter := func(away time.Duration) {
			stop()
			laptop.stop()
			ash.stop()
			time.Sleep(away)
			laptop.start()
			_, stop = w.serve(laptop)
		}
		defer func() { stop() }()
		first := connect()
		w.eventually(func() error { return works(first) }) // the laptop has heard of the token
		w.must(first.Close())

		for _, away := range []time.Duration{40 * day, 400 * day} {
			restartAfter(away)
			before, old := connect(), shown()
			if err := works(before); (err == nil) != time.Now().Before(old) {
				t.Errorf("after %v away, a call ends with %v", away, err)
			}
			ash.start()
			time.Sleep(30 * time.Second)
			after, renewed := connect(), shown()
			w.eventually(func() error { return works(before) })
			w.must(works(after), before.Close(), after.Close())
			if time.Until(renewed) < 364*day {
				t.Fatalf("after %v away, the listener shows a certificate that ends at %v", away, renewed)
			}
			if restartAfter(0); !shown().Equal(renewed) {
				t.Error("the new certificate has not outlasted a restart")
			}
			ash.start()
		}
	})
}
