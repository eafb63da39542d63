package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"strconv"

	"github.com/fluidfs/fluidfs/client"
)

func Example() {
	ctx := context.Background()
	c, err := client.New(client.Config{Token: os.Getenv("FLUIDFS_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	if _, err := c.Put(ctx, "/notes/hello.txt", []byte("Hello, world")); err != nil {
		log.Fatal(err)
	}
	data, info, err := c.Get(ctx, "/notes/hello.txt")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s has %d bytes: %s\n", info.Name, info.Size, data)
	// Output: hello.txt has 12 bytes: Hello, world
}

// A counter that any number of programs can raise at once.
func ExampleIfVersion() {
	ctx := context.Background()
	c, err := client.New(client.Config{Token: os.Getenv("FLUIDFS_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	raise := func() error {
		for {
			data, info, err := c.Get(ctx, "/counter")
			if err != nil {
				return err
			}
			n, _ := strconv.Atoi(string(data))
			_, err = c.Put(ctx, "/counter", []byte(strconv.Itoa(n+1)), client.IfVersion(info.Version))
			if !errors.Is(err, client.ErrChanged) {
				return err
			}
		}
	}
	if _, err := c.Put(ctx, "/counter", []byte("40")); err != nil {
		log.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- raise() }()
	if err := errors.Join(raise(), <-done); err != nil {
		log.Fatal(err)
	}
	data, _, err := c.Get(ctx, "/counter")
	fmt.Println(string(data), err)
	// Output: 42 <nil>
}

func ExampleClient_Session() {
	ctx := context.Background()
	c, err := client.New(client.Config{Token: os.Getenv("FLUIDFS_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	agreement, err := client.ParseSLA("read-my-writes<1m=1,eventual=0.5")
	if err != nil {
		log.Fatal(err)
	}
	session, err := c.Session(agreement)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := session.Put(ctx, "/carts/17", []byte("tea")); err != nil {
		log.Fatal(err)
	}
	var outcome client.Outcome
	cart, _, err := session.Get(ctx, "/carts/17", client.Report(&outcome))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s (%v, utility %v)\n", cart, outcome.Met.Consistency, outcome.Met.Utility)
	// Output: tea (read-my-writes, utility 1)
}

func ExampleClient_Watch() {
	ctx := context.Background()
	c, err := client.New(client.Config{Token: os.Getenv("FLUIDFS_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	for batch, err := range c.Watch(ctx, "/config.json", "") {
		if err != nil {
			log.Fatal(err)
		}
		for _, event := range batch.Events {
			if event.Change == client.Written {
				fmt.Println(event.Path, "was written")
				return
			}
		}
		// The watch has begun, so it sees this.
		if _, err := c.Put(ctx, "/config.json", []byte("{}")); err != nil {
			log.Fatal(err)
		}
	}
	// Output: /config.json was written
}

func ExampleClient_FS() {
	ctx := context.Background()
	c, err := client.New(client.Config{Token: os.Getenv("FLUIDFS_TOKEN")})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	for _, path := range []string{"/site/index.html", "/site/about.html", "/site/style.css"} {
		if _, err := c.Put(ctx, path, nil); err != nil {
			log.Fatal(err)
		}
	}
	fmt.Println(fs.Glob(c.FS(ctx, "/site"), "*.html"))
	// Output: [about.html index.html] <nil>
}
