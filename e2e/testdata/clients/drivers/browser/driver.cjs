// Usage: driver.cjs CHROMIUM URL TOKEN PATH...
// Signs in from the first path, then opens each in light, in dark and on a phone. It fails if a page
// logs an error, opens a dialog, asks another server for anything, or is wider than the window.
// Screenshots go to $PACKD_SCREENSHOTS if that is set.
const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

const [executablePath, root, token, ...paths] = process.argv.slice(2);

/** @type {Record<string, {colorScheme: "light" | "dark", viewport: {width: number, height: number}}>} */
const looks = {
  light: { colorScheme: "light", viewport: { width: 1240, height: 820 } },
  dark: { colorScheme: "dark", viewport: { width: 1240, height: 820 } },
  phone: { colorScheme: "light", viewport: { width: 375, height: 740 } },
};

/** @param {import("playwright-core").Page} page @param {string} name */
async function inspect(page, name) {
  for (const [look, { colorScheme, viewport }] of Object.entries(looks)) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    const seen = await page.evaluate(() => ({
      width: document.documentElement.scrollWidth,
      red: Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)[0]),
      brokenImages: [...document.images].filter((image) => image.naturalWidth === 0).length,
    }));
    assert.ok(seen.width <= viewport.width, `${name} is ${seen.width} pixels wide in ${look}`);
    assert.equal(seen.red > 128, colorScheme === "light", `${name} has the wrong background in ${look}`);
    assert.equal(seen.brokenImages, 0, `${name} has broken images`);
    if (process.env.PACKD_SCREENSHOTS) {
      const file = `${name.replace(/\W+/g, "-").replace(/^-|-$/g, "") || "index"}-${look}.png`;
      await page.screenshot({ path: `${process.env.PACKD_SCREENSHOTS}/${file}`, fullPage: true });
    }
  }
}

/** @param {import("playwright-core").Page} page */
async function tour(page) {
  /** @type {string[]} */
  const faults = [];
  await page.route((url) => url.origin !== root, (route) => {
    faults.push(`request to ${route.request().url()}`);
    return route.abort();
  });
  assert.equal((await page.goto(root + paths[0])).status(), 404);
  await inspect(page, "not-found");
  page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  page.on("dialog", (dialog) => faults.push("a script ran") && dialog.dismiss());

  await page.click("main >> text=Sign in");
  await page.fill("[name=token]", token);
  await inspect(page, "sign-in");
  await page.click("main button");
  await page.waitForURL(root + paths[0]);
  await page.click(".picker summary");
  await inspect(page, "menu");
  for (const path of paths) {
    assert.equal((await page.goto(root + path)).status(), 200, path);
    await inspect(page, path);
  }
  await page.click("text=Sign out");
  await page.waitForSelector("header >> text=Sign in");
  assert.deepEqual(faults, []);
}

async function main() {
  const args = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"];
  const browser = await chromium.launch({ executablePath, args });
  try {
    const page = await browser.newPage({ deviceScaleFactor: process.env.PACKD_SCREENSHOTS ? 1.5 : 1 });
    page.setDefaultTimeout(120_000);
    await tour(page);
  } finally {
    await browser.close();
  }
}

main().catch((error) => {
  console.error(error);
  process.exitCode = 1;
});
