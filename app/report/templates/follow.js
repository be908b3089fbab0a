// Renews the stage and the bounds in place, since a reload would take the keyboard's focus from Cancel.
async function follow() {
  try {
    const reply = await fetch(location.href, { headers: { Accept: "text/html" } });
    // Until the job ends the status is 409. One of 500 or more is a service that may soon be back.
    if (reply.status != 409 && reply.status < 500) return location.reload();
    if (reply.status == 409) {
      const fresh = new DOMParser().parseFromString(await reply.text(), "text/html");
      document.title = fresh.title;
      for (const id of ["verdict", "bounds"]) document.getElementById(id).replaceWith(fresh.getElementById(id));
    }
  } catch {
    // No answer: ask again.
  }
  setTimeout(follow, 1000);
}
setTimeout(follow, 500);
